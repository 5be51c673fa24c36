"""`hwlink predict`."""

import functools
from collections.abc import Sequence

import click

from hwlink.algorithms.regression.models import Classifier, Fit, load_model
from hwlink.cli import terminal
from hwlink.cli.common import json_option, output_option, refuse_overwrites
from hwlink.cli.table_options import table_options
from hwlink.tables import TableOptions, read_table, write_csv
from hwlink.tables.usage import counted
from hwlink_base.errors import FileError


@click.command("predict")
@click.argument("model")
@click.argument("file")
@output_option("--out", "FILE.csv", "Write the predictions here. [default: standard output]")
@json_option
@table_options
def command(
    model: str, file: str, out: str | None, as_json: bool, table_options: TableOptions
) -> None:
    """Apply MODEL, saved by classify or lstsq, to the table FILE. No device is needed.

    Columns are matched by name if both tables have a header, and otherwise by position.
    """
    refuse_overwrites()
    loaded = load_model(model)
    fit = loaded.fit if isinstance(loaded, Classifier) else loaded
    trained = fit.notes.get("table")
    columns = functools.partial(_columns, fit, file) if trained or fit.feature_names else None
    table = read_table(file, table_options, columns=columns)
    predictions = loaded.predict(table.values)
    by_row = predictions.reshape(len(predictions), -1)
    names = trained["targets"] if trained else range(1, by_row.shape[1] + 1)
    header = ["row", *(f"predicted {name}" for name in names)]
    if not as_json or out not in (None, "-"):
        rows = zip(table.row_numbers.tolist(), by_row.tolist(), strict=True)
        write_csv(out, header, ([number, *values] for number, values in rows))
    if as_json:
        data = {"predictions": predictions, "rows": table.row_numbers, "targets": list(names)}
        terminal.say_json({**data, "table": table.usage.as_dict()})
    else:
        for line in table.usage.lines():
            terminal.tell(line)


def _columns(fit: Fit, file: str, has_header: bool, count: int) -> Sequence[str | int]:
    """Return the new table's columns that hold the model's features, in the model's order."""
    names, trained = fit.feature_names, fit.notes.get("table")
    # Numbers are what pandas gives to columns that have no names.
    if has_header and names and (trained or not all(map(str.isdecimal, names))):
        return list(names)
    if not trained:
        return range(1, count + 1)
    numbers, targets = trained["feature_numbers"], trained["target_numbers"]
    if count == trained["column_count"]:
        return list(numbers)
    if count == trained["column_count"] - len(targets):
        return [number - sum(target < number for target in targets) for number in numbers]
    if count == len(numbers):
        return range(1, count + 1)
    raise FileError(
        f"{file} has {counted(count, 'column')}, which cannot be matched by name; give it the "
        f"{trained['column_count']} of {trained['source']}, or just the model's {len(numbers)}"
    )
