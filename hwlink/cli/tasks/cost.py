"""`hwlink cost`: the paper's table of primitives."""

import math

import click

from hwlink.cli import terminal
from hwlink.cli.common import json_option
from hwlink.cost import model
from hwlink.reports.cost import primitives_grid


@click.command("cost")
@click.option(
    "--tiles",
    type=click.IntRange(1, model.MAX_TILES),
    metavar="M",
    default=model.PAPER_TILES,
    help=f"Tiles in the accelerator. [default: {model.PAPER_TILES}]",
)
@click.option(
    "--size",
    type=click.IntRange(1, model.MAX_SIZE),
    metavar="N",
    default=model.PAPER_SIZE,
    help=f"Rows, and columns, of a tile. [default: {model.PAPER_SIZE}]",
)
@json_option
def command(tiles: int, size: int, as_json: bool) -> None:
    """Print the time and energy of each primitive by the paper's model, analog beside digital."""
    table, side = model.primitives(tiles, size), size * math.sqrt(tiles)
    notes = [
        "These are a model's low and high values, not measurements.",
        "Digital is the paper's GPU, scaled by the bytes of the matrix. "
        "It is faster than this on a matrix that fits its cache of 40 to 80 MB.",
    ]
    if size != model.PAPER_SIZE:
        notes.append(
            f"The paper states a tile's time and energy only for size {model.PAPER_SIZE}; "
            "they are used here unchanged."
        )
    if as_json:
        costs = {
            name: {"analog": each.analog.as_dict(), "digital": each.digital.as_dict()}
            for name, each in table.items()
        }
        layout = {"tiles": tiles, "size": size, "matrix_side": side}
        terminal.say_json({**layout, "measured": False, "primitives": costs, "assumptions": notes})
        return
    title = (
        f"{tiles:,} tile{'s' * (tiles > 1)} of {size}x{size}: "
        f"a matrix of {'about ' * (not side.is_integer())}{side:.0f}x{side:.0f}"
    )
    terminal.say_grid(primitives_grid(table, title))
    for note in notes:
        terminal.say(note)
