"""What the text of one cell means: a number, a missing value, a date or a label."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from hwlink_base.checks import are_overloads

# "None", "-" and "." can be the names of classes, so they are missing only among numbers.
MISSING_LABELS = frozenset(
    {"", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NAN", "NULL", "null", "?"}
)
MISSING_NUMBERS = MISSING_LABELS | {"na", "-nan", "None", "none", "-", "--", ".", "\\N"}
MISSING_NUMBERS |= {"\N{EN DASH}", "\N{EM DASH}", "#REF"}  # an analyser's undefined result
_NAN_WORDS = frozenset({"nan", "+nan", "-nan", "overflow", "overload", "ovld"})
UNDECODED = "\N{REPLACEMENT CHARACTER}"

_PADDING = " \t\n\0\x1a\ufeff\u200b\u200e\u200f"
_ASCII_FORMS = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u2019": "'", "\u00a0": " ", "\u202f": " ", "\u2009": " "}
    | {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}  # full-width forms
)


def _number_pattern(decimal: str, groupers: str) -> str:
    point = re.escape(decimal)
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{groupers}]\d{{3}})+)"
    return rf"[-+]?(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+|[dD][-+]\d+)?"


_OTHER_MARK = {".": ",", ",": "."}
_PATTERNS = {
    (decimal, grouped): re.compile(_number_pattern(decimal, " '" + other * grouped))
    for decimal, other in _OTHER_MARK.items()
    for grouped in (False, True)
}
_INFINITY = re.compile(r"[-+]?(?:inf|infinity|∞)", re.IGNORECASE)
_EITHER = f"(?:{_PATTERNS['.', True].pattern}|{_PATTERNS[',', True].pattern})"
_NUMBER = re.compile(f"{_EITHER}|(?i:{_INFINITY.pattern})")
UNIT = r"[kMGmunpµμc]?(?:[gmsVAWJNKFlLΩ]|Hz|Pa|Wh|mol|[Oo]hm)|°[CF]?|ppm|m?bar|rpm|USD|EUR"
_DRESSED = re.compile(rf"[-(<>~]?[$€£¥]? ?{_EITHER}(?: ?[%$€£¥]| (?:{UNIT}))?[-)]?")
_DATE = re.compile(r"\d{1,4}([-/.])(?:\d\d?|[A-Za-z]{3})\1\d{1,4}(?:[ T].*)?|\d\d?:\d\d.*")


def tidy(cell: str) -> str:
    """Return text without stray or unusual spaces, and with its accents composed."""
    return " ".join(unicodedata.normalize("NFC", cell).strip(_PADDING).split())


def _bare(cell: str) -> str:
    return (cell if cell.isascii() else cell.translate(_ASCII_FORMS)).strip(_PADDING)


def is_missing(cell: str) -> bool:
    """Tell whether a cell among numbers stands for no value."""
    return _bare(cell) in MISSING_NUMBERS


def is_nan(cell: str) -> bool:
    """Tell whether a cell is NaN, which a failed calculation leaves as well as a gap."""
    return _bare(cell).lower() in _NAN_WORDS


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number, under either decimal mark."""
    return _NUMBER.fullmatch(_bare(cell)) is not None


def is_amount(cell: str) -> bool:
    """Tell whether a cell is a number, perhaps with a unit, a currency or brackets."""
    return is_number(cell) or _DRESSED.fullmatch(_bare(cell)) is not None


def is_date(cell: str) -> bool:
    """Tell whether a cell is a date or a time of day."""
    return _DATE.fullmatch(_bare(cell)) is not None


def quoted(cell: str) -> str:
    """Return a cell as a message shows it: short, and with control characters escaped."""
    return repr(cell if len(cell) <= 60 else cell[:57] + "...")


@dataclass(frozen=True)
class NumberStyle:
    """A table's decimal mark, and whether the other mark groups thousands."""

    decimal: str = "."
    grouped: bool = False

    def parse(self, cell: str) -> float | None:
        """Return the nearest float, NaN for a missing value, or None for anything else."""
        text = _bare(cell)
        if text in MISSING_NUMBERS or is_nan(text):
            return math.nan
        if not _PATTERNS[self.decimal, self.grouped].fullmatch(text):
            return math.inf if _INFINITY.fullmatch(text) else None
        for grouper in (" ", "'", _OTHER_MARK[self.decimal]):
            text = text.replace(grouper, "")
        return float(text.replace(",", ".").lower().replace("d", "e"))

    def parse_all(self, cells: Sequence[str]) -> Sequence[float | None]:
        """Parse a column, at the speed of `float` if all its cells are plain."""
        joined = "".join(cells)
        if "_" not in joined and _OTHER_MARK[self.decimal] not in joined:
            plain = cells if self.decimal == "." else [cell.replace(",", ".") for cell in cells]
            try:
                return list(map(float, plain))
            except ValueError:
                pass
        return list(map(self.parse, cells))

    def label(self, cell: str) -> str:
        """Return the one spelling of a class, or "" if the label is missing."""
        text = tidy(cell)
        if text in MISSING_LABELS:
            return ""
        if re.fullmatch(r"[-+]?[0-9]{1,100}", text):  # codes may be too long for a float
            return str(int(text))
        value = self.parse(text)
        if value is None or not math.isfinite(value):
            return text
        if are_overloads([value])[0]:
            return ""
        return str(int(value)) if value.is_integer() else repr(value)


def detect_style(cells: Iterable[str]) -> tuple[NumberStyle, bool]:
    """Return the style that the cells show, and whether any of them proves it."""
    votes, grouped = {".": 0, ",": 0}, set()
    for text in map(_bare, cells):
        fits = [mark for mark in votes if _PATTERNS[mark, True].fullmatch(text)]
        if len(fits) == 1:
            votes[fits[0]] += 1
            if _OTHER_MARK[fits[0]] in text:
                grouped.add(fits[0])
    decimal = "," if votes[","] > votes["."] else "."
    return NumberStyle(decimal, decimal in grouped), any(votes.values())


def why_not_a_number(cell: str) -> str:
    """Return the cause and the remedy for a cell that a column of numbers cannot take."""
    if is_number(cell):
        return (
            "whose decimal mark is in doubt; pass --decimal point (as in 1,234.5) or "
            "--decimal comma (as in 1.234,5), and use one mark throughout"
        )
    if is_amount(cell):
        return "which is not a plain number; write it like -1234.5, or --ignore the column"
    return "which is not a number; correct or empty the cell, or --ignore the column"
