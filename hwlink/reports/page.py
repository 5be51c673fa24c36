"""The report: one HTML page that needs no other file, and runs no script."""

import base64
import datetime
import io
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from typing import Any

from hwlink.reports.outcome import Grid, Outcome, label_of
from hwlink.reports.plotting import draw
from hwlink_base.atomic import PathLike, write_text
from hwlink_base.text import plain
from hwlink_base.version import __version__

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff;
       max-width: 60rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; margin-bottom: 0 } h2 { font-size: 1.1rem; margin: 2rem 0 .5rem }
.byline { color: #555; margin-top: .2rem }
.warning { border-left: 4px solid #d55e00; background: #fdf1e8; padding: .4rem .8rem }
.scroll { overflow-x: auto } table { border-collapse: collapse }
th, td { padding: .25rem .9rem .25rem 0; border-bottom: 1px solid #ddd; text-align: left;
         vertical-align: bottom; overflow-wrap: break-word }
.number { text-align: right; font-variant-numeric: tabular-nums; white-space: nowrap }
img { display: block; max-width: 100%; margin: 1.5rem 0 }
"""
_SETTINGS_KEYS = ("command", "seed", "device", "settings", "options")
_SECTIONS = {"settings": "method", "options": "option"}


def write_report(
    path: PathLike, outcome: Outcome, data: Mapping[str, Any], appendix: Sequence[Grid] = ()
) -> None:
    """Write the outcome, its figures, the `appendix`, and the settings and warnings in `data`."""
    device = data.get("device", {})
    byline = f"hwlink {__version__}, {datetime.datetime.now().astimezone():%Y-%m-%d %H:%M %Z}."
    if device.get("simulated"):
        byline += " The device is simulated: these figures were not measured on silicon."
    if composed := device.get("composed"):
        byline += (
            f" The host composed every {', '.join(composed)} from single cells, "
            "so those are not analog results."
        )
    settings = list(_settings({key: data[key] for key in _SETTINGS_KEYS if key in data}))
    body = [
        f"<h1>{_text(outcome.title)}</h1>",
        f'<p class="byline">{_text(byline)}</p>',
        *(f'<p class="warning">{_text(text)}</p>' for text in data.get("warnings", ())),
        *map(_table, outcome.grids),
        *(f"<p>{_text(note)}</p>" for note in outcome.notes),
        *map(_image, outcome.figures()),
        *map(_table, [*appendix, Grid("Settings", ("setting", "value"), settings)]),
    ]
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f"<title>{_text(outcome.title)}</title><style>{_STYLE}</style>"
    )
    page = "\n".join([f'<!doctype html>\n<html lang="en"><head>{head}</head><body>', *body])
    write_text(path, f"{page}\n</body></html>\n")


def _settings(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Yield a label and a text for each value that is set."""
    for key, value in values.items():
        if isinstance(value, Mapping):
            yield from _settings(value, f"{prefix}{_SECTIONS.get(key, label_of(key))}: ")
        elif value not in (None, [], ()):
            parts = value if isinstance(value, list | tuple) else [value]
            texts = [
                ("yes" if each else "no") if isinstance(each, bool) else each for each in parts
            ]
            text = (" x " if key == "shape" else ", ").join(map(str, texts))
            yield f"{prefix}{label_of(key)}", text


def _text(text: object) -> str:
    return escape(plain(text))


def _table(grid: Grid) -> str:
    kinds = [' class="number"' if numeric else "" for numeric in grid.numeric_columns()]

    def row(tag: str, cells: Sequence[str]) -> str:
        texts = ("<br>".join(map(_text, cell.split("\n"))) for cell in cells)
        return (
            "<tr>"
            + "".join(f"<{tag}{k}>{t}</{tag}>" for k, t in zip(kinds, texts, strict=True))
            + "</tr>"
        )

    rows = "\n".join([row("th", grid.header), *(row("td", cells) for cells in grid.text_rows())])
    return f'<h2>{_text(grid.title)}</h2>\n<div class="scroll"><table>\n{rows}\n</table></div>'


def _image(figure: Any) -> str:
    picture = io.BytesIO()
    draw(figure, picture, "png")
    source = base64.b64encode(picture.getvalue()).decode()
    return f'<img alt="{_text(figure.get_suptitle())}" src="data:image/png;base64,{source}">'
