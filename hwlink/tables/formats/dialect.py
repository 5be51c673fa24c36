"""How a text file is written: its encoding, its delimiter, and its lines split into cells."""

import codecs
import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from hwlink.tables.cells import UNDECODED, is_number
from hwlink.tables.formats.layout import Row
from hwlink.tables.formats.sources import PeekableStream
from hwlink.tables.options import DELIMITERS
from hwlink_base.errors import FileError
from hwlink_base.settings_file import marked_encoding

_CODE_PAGES = [
    "cp1252", "cp1250", "cp1251", "cp1253", "cp1255", "cp1256", "cp874", "gb18030", "cp932",
    "cp949", "cp950",
]  # fmt: skip
_COMMENT = re.compile(r"\s*(?:#(?!N/A|REF\b|[A-Z/0]+[!?]|[,;|\t])|%(?![,;|\t])|//|```)")
_DIALECT_ROWS = 9


def detect_encoding(file: PeekableStream, stated: str | None) -> tuple[str, bool]:
    """Return the file's encoding, and whether that is a guess."""
    if declared := marked_encoding(file.head) or stated:
        return declared, False
    controls = len(re.findall(rb"[\x00-\x08\x0e-\x19]", file.head[:4096].rstrip(b"\0")))
    if controls > len(file.head[:4096]) / 16:
        raise FileError(
            f"{file.name} is not a table that hwlink reads; give text, Excel, NumPy, MATLAB, "
            "HDF5 or Parquet (for UTF-16 text, pass --encoding utf-16-le)"
        )
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(file.head)
    non_ascii = len(text) - len(text.encode("ascii", "ignore"))
    if 10 * text.count(UNDECODED) <= non_ascii:
        return "utf-8", False
    words = re.findall(rb"[^\0-\x3f]*[\x80-\xff][^\0-\x3f]*", b"\n".join(_telling_lines(file.head)))
    # Western text has an accent here and there, which is too little for statistics to go on.
    if not any(re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", word) for word in words):
        return "cp1252", True
    from charset_normalizer import from_bytes

    best = from_bytes(b" ".join(dict.fromkeys(words)), cp_isolation=_CODE_PAGES).best()
    return (best.encoding if best else "cp1252"), True


def _telling_lines(head: bytes) -> list[bytes]:
    return [line[:1000] for line in head.splitlines() if not line.isascii()][:200]


@dataclass(frozen=True)
class Dialect:
    """A delimiter (a space stands for any run of spaces and tabs), and whether comments exist."""

    name: str
    delimiter: str
    has_comments: bool

    def rows(self, lines: Iterable[str], first: int, more: Iterable[str] = ()) -> Iterator[Row]:
        """Split `lines`, numbered from `first`. A quoted cell may run on into `more`."""
        lines, number = iter(lines), first
        for line in lines:
            taken = [line]
            if self.has_comments and (mark := _COMMENT.match(line)):
                text = line[mark.end() :].replace('"', "")
                yield Row(number, self._split_plain(text), is_comment=True)
            elif '"' in line:
                yield Row(number, self._split_quoted(taken, itertools.chain(lines, more), number))
            else:
                yield Row(number, self._split_plain(line))
            number += len(taken)

    def may_have_comment(self, text: str) -> bool:
        """Tell whether any of these lines could be a comment."""
        has_mark = self.has_comments and any(mark in text for mark in "#%/`")
        return has_mark and re.search(r"\n[^\S\n]*[#%/`]", "\n" + text) is not None

    def _split_plain(self, line: str) -> list[str]:
        if self.delimiter == " ":
            return line.split() if line.isascii() else re.findall(r"[^ \t\n]+", line)
        return line.rstrip("\n").split(self.delimiter)

    def _split_quoted(self, taken: list[str], rest: Iterator[str], number: int) -> list[str]:
        def feed() -> Iterator[str]:
            while True:
                line = taken[-1]
                yield line.replace("\t", " ").strip() + "\n" if self.delimiter == " " else line
                taken.append(next(rest, ""))
                if not taken[-1]:
                    raise csv.Error

        try:
            cells = next(csv.reader(feed(), delimiter=self.delimiter, skipinitialspace=True))
            # Two stray quotes would swallow the whole rows between them.
            could_be_rows = len(taken) > 1 and len(cells) > 1 and len(taken) * len(cells) > 4
            if could_be_rows and all(len(self._split_plain(line)) == len(cells) for line in taken):
                raise csv.Error
        except csv.Error as error:
            raise FileError(
                f"{self.name}, line {number} opens a quote that is not closed; close or remove it"
            ) from error
        return cells


def detect_dialect(name: str, lines: list[str], delimiter: str | None) -> Dialect:
    """Return the dialect under which the last of these lines make the best table."""
    last = [line for line in lines if line.strip()][-_DIALECT_ROWS:]
    # If every row starts with a mark, as in "#17,0.5", the marks are data.
    has_comments = not all(
        _COMMENT.match(line) and re.match(r"\s*[#%]\w.*\d", line) for line in last[1:] or last
    )
    if delimiter is None:
        present = [mark for mark in DELIMITERS.values() if any(mark in line for line in lines)]
        scores = {m: _score(Dialect(name, m, has_comments), lines) for m in [*present, " "]}
        by_spaces = scores.pop(" ")
        delimiter = max(scores, key=lambda mark: scores[mark][:2], default=" ")
        if _spaces_win(by_spaces, scores.get(delimiter)):
            delimiter = " "
    return Dialect(name, delimiter, has_comments)


_Score = tuple[bool, int, list[str]]


def _score(dialect: Dialect, lines: list[str]) -> _Score:
    """Return whether most rows have several cells, and their numbers (a count) and other cells."""
    rows: list[list[str]] = []
    try:
        for row in dialect.rows(lines, 1):
            if not row.is_comment and "".join(row.cells).strip():
                rows.append(row.cells)
    except FileError:  # a quote that is open under this delimiter may be closed under another
        rows = rows or [line.split(dialect.delimiter) for line in lines]
    with_digits = [row for row in rows if re.search(r"\d", "".join(row))]
    rows = (with_digits if 2 * len(with_digits) > min(len(rows), 20) else rows)[-_DIALECT_ROWS:]
    widths = Counter(len(row) > 1 for row in rows)
    cells = [cell for row in rows for cell in row[:1000]]
    others = [cell for cell in cells if cell.strip() and not is_number(cell)]
    return widths[True] > widths[False], len(cells) - len(others), others


def _spaces_win(spaces: _Score, rival: _Score | None) -> bool:
    if rival is None:
        return True
    if not rival[0]:
        return spaces[0] and spaces[1] > rival[1]
    # Spaces also occur inside text and numbers, so they must explain the rival's marks too.
    is_clean = not any(re.search(r"[,;|]", cell) for cell in spaces[2])
    is_split = any(all(map(is_number, cell.split()[-2:])) for cell in rival[2])
    return spaces[0] and spaces[1] > rival[1] and is_clean and (is_split or not rival[1])
