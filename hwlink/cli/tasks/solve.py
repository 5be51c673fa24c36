"""`hwlink solve`."""

import dataclasses
from functools import partial
from typing import Any

import click
import numpy as np

from hwlink.algorithms.solving.api import DEFAULT_ITERATIONS, DEFAULT_RTOL, Solution, solve
from hwlink.algorithms.sparse import dense
from hwlink.cli.common import Task, output_option, task_options
from hwlink.cli.table_options import table_options
from hwlink.files.matrices import read_matrix_file
from hwlink.reports.outcome import Grid, Outcome, device_label
from hwlink.reports.pca import tile_notes
from hwlink.tables import TableOptions, write_csv
from hwlink.tables.formats.sources import source_name
from hwlink_base.errors import FileError, InputError

MAX_SHOWN_UNKNOWNS = 10


@click.command("solve")
@click.argument("matrix")
@click.argument("rhs", required=False)
@click.option(
    "--preconditioner",
    metavar="FILE",
    help="An approximate inverse of the matrix. [default: that of its diagonal blocks]",
)
@click.option(
    "--block-size",
    type=int,
    metavar="N",
    help="Unknowns in a diagonal block. [default: what suits the array]",
)
@click.option(
    "--rtol",
    type=float,
    default=DEFAULT_RTOL,
    metavar="X",
    help=f"The residual |b - A x| / |b| to reach. [default: {DEFAULT_RTOL:g}]",
)
@click.option(
    "--product-tolerance",
    type=float,
    metavar="X",
    help="The relative error of the array's products. [default: chosen for the system]",
)
@click.option(
    "--max-iterations",
    type=int,
    default=DEFAULT_ITERATIONS,
    metavar="N",
    help=f"Give up after this many. [default: {DEFAULT_ITERATIONS}]",
)
@output_option("--out", "FILE.csv", "Save the solution, if it converged.")
@task_options
@table_options
def command(
    matrix: str,
    rhs: str | None,
    preconditioner: str | None,
    out: str | None,
    task: Task,
    table_options: TableOptions,
    **options: Any,
) -> int:
    """Solve A x = b. MATRIX and RHS are Matrix Market files or tables.

    Without RHS, b is the last column of a MATRIX that has one column more than rows; for a square
    one it is all ones. --ignore, --keep, --header, --skip-rows, --sheet and --variable are for
    MATRIX alone. The exit status is 1 if it does not converge.
    """
    if [matrix, rhs, preconditioner].count("-") > 1:
        raise InputError("standard input can give only one file; name the others")
    others = TableOptions(
        delimiter=table_options.delimiter,
        decimal=table_options.decimal,
        encoding=table_options.encoding,
    )
    A, notes = read_matrix_file(matrix, table_options)
    rows, columns = A.shape
    if columns != rows and (rhs or columns != rows + 1):
        raise FileError(
            f"{matrix} has {rows:,} rows and {columns:,} columns of numbers, but a system is square"
            f"{'' if rhs else ', with b in one more column'}; check --header, --ignore and --keep"
        )
    if rhs:
        given, lines = read_matrix_file(rhs, others)
        if given.shape not in ((rows, 1), (1, rows)):
            raise FileError(
                f"{rhs} is {given.shape[0]:,} x {given.shape[1]:,}, but b must be one column of "
                f"{rows:,} numbers; give one right-hand side"
            )
        b, notes = dense(given).ravel(), notes + lines
    elif columns > rows:
        A, b = A[:, :rows], dense(A[:, [rows]]).ravel()
        notes.append("b is the last column.")
    else:
        b = np.ones(rows)
        notes.append("No right-hand side was given, so b is all ones.")
    M = None
    if preconditioner:
        M, lines = read_matrix_file(preconditioner, others)
        notes += lines
    with task.connect() as chip:
        found = solve(A, b, M=M, device=chip, seed=task.seed, **options)

    data = {
        "unknowns": rows,
        "converged": found.converged,
        "helped": found.helped,
        "residual": found.residual,
        "iterations": {
            "analog": found.iterations,
            "digital": found.digital_iterations,
            "none": found.plain_iterations,
        },
        "settings": found.settings,
        "tiles": dataclasses.asdict(found.tiles),
        "read": notes,
    }
    grids, saves, notes = [_iterations(found)], [], [*_notes(found), *notes]
    if out and found.converged:
        saves.append(partial(write_csv, out, ["x"], found.x[:, None]))
    else:
        data["x"] = found.x
        shown = list(enumerate(found.x[:MAX_SHOWN_UNKNOWNS], 1))
        title = "Solution" if found.converged else "Last iterate"
        if len(shown) < rows:
            title += f" (the first {len(shown)} of {rows:,}; --out and --json give all)"
        grids.append(Grid(title, ("unknown", "x"), shown, digits=10))
        notes += [f"{out} was not written, since x does not solve the system."] * bool(out)
    task.finish(
        chip, Outcome(f"The system in {source_name(matrix)}", data, grids, notes), saves=saves
    )
    return 0 if found.converged else 1


def _iterations(found: Solution) -> Grid:
    rows = [
        (device_label(found.device), found.iterations if found.converged else None),
        ("the same, exact", found.digital_iterations),
        ("none", found.plain_iterations),
    ]
    shown = [(name, "not converged" if count is None else count) for name, count in rows]
    title = f"Flexible GMRES, to a residual of {found.settings['rtol']:g}"
    return Grid(title, ("preconditioner", "iterations"), shown)


def _notes(found: Solution) -> list[str]:
    size, tolerance = found.settings["block_size"], found.settings["product_tolerance"]
    verdict = f"The residual |b - A x| / |b| is {found.residual:.2g}"
    verdict += "." if found.converged else f" after {found.iterations:,} iterations: not converged."
    if not found.helped:
        verdict += f" The {'array' if found.tiles.loads else 'preconditioner'} did not help."
    notes = [verdict]
    if size:
        notes.append(
            f"The preconditioner is the inverse of diagonal blocks of up to {size:,} unknowns. "
            "The host built it, and the ledger counts that."
        )
    if found.tiles.loads:
        notes.append(f"Products were planned for an error of {tolerance:g} on typical vectors.")
    return [*notes, *tile_notes(found.tiles)]
