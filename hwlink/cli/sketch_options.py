"""The flags of every command that makes a sketch."""

import functools
from typing import Any

import click

from firmware_protocol.pulses import CODINGS
from hwlink.algorithms.sketching.settings import SketchOptions
from hwlink.cli.common import Command, slots_option
from hwlink.random_matrix import DISTRIBUTIONS


def _rows_or_never(
    _context: click.Context, _option: click.Parameter, text: str
) -> int | str | None:
    if text not in ("auto", "never") and not text.isdecimal():
        raise click.BadParameter(f"give a number of rows or 'never', not {text!r}.")
    return None if text == "never" else text if text == "auto" else int(text)


def _band(_context: click.Context, _option: click.Parameter, text: str) -> int | str | None:
    if text.isdecimal() and int(text) > 0:
        return int(text)
    if text.lower() not in ("auto", "none"):
        raise click.BadParameter(f"give a number of rows or 'none', not {text!r}.")
    return "auto" if text.lower() == "auto" else None


band_option = click.option(
    "--band",
    default="auto",
    metavar="N",
    callback=_band,
    help="Send each row to one band of N rows of the sketch, or with 'none' to all. "
    "[default: the array's live rows; for hwlink sketch, none]",
)


def sketch_options(command: Command) -> Command:
    """Add --size, and the flags that are passed on as `options`."""

    @click.option(
        "--size", type=int, metavar="N", help="Rows of the sketch. [default: 20 a column]"
    )
    @click.option(
        "--tolerance", type=float, metavar="X", help="A sketch error to reach, e.g. 0.05."
    )
    @band_option
    @slots_option
    @click.option("--coding", type=click.Choice(CODINGS), help="Of the pulses. [default: counted]")
    @click.option(
        "--distribution",
        type=click.Choice(DISTRIBUTIONS),
        default="rademacher",
        help="Of the sketching matrix. [default: rademacher, which is +-1]",
    )
    @click.option(
        "--drain-every",
        default="auto",
        metavar="N",
        callback=_rows_or_never,
        help="Rows between readouts, or 'never' as in the paper. [default: to suit the chip]",
    )
    @functools.wraps(command)
    def with_options(**flags: Any) -> Any:
        options = {key: flags.pop(key) for key in SketchOptions.__annotations__ if key in flags}
        if options["band"] == "auto":
            del options["band"]
        return command(options=options, **flags)

    return with_options
