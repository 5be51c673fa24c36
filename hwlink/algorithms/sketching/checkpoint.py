"""A sketch's progress on disk, and the proof that a resumed stream is the same stream."""

import hashlib
import time
from pathlib import Path
from typing import Any

from hwlink.algorithms.sketching.result import FORMAT_VERSION, Sketch, pack, unpack
from hwlink.connection import option_texts
from hwlink_base.archive import load_archive, reading, save_archive
from hwlink_base.atomic import PathLike, check_writable
from hwlink_base.checks import Floats
from hwlink_base.errors import InputError

KIND = "sketch checkpoint"
MIN_INTERVAL_S = 1.0
MAX_SAVING_SHARE = 0.05  # of the run's time


def _profile_changes(url: str) -> dict[str, str] | None:
    """Return what an emulator's URL changes in its chip without changing the chip's id."""
    if not url.startswith("sim://"):
        return None
    options = option_texts(url)
    return {
        k: v for k, v in options if k not in ("profile", "seed", "threads", "engine", "edition")
    }


class Checkpoint:
    """The file at `path`, and the rows that it has already seen.

    `identity` is what must not change between runs. `source` is a digest of all the data, where
    one can be had beforehand; the rows already sketched are compared in any case.
    """

    def __init__(
        self, path: PathLike, identity: dict[str, Any], source: str | None, url: str
    ) -> None:
        self._path = check_writable(path)
        self._identity, self._source, self._url = identity, source, url
        self._digest = hashlib.sha256()
        self._due_s = 0.0
        self._saved_digest, self._is_finished, self._rows_to_pass = "", False, 0
        self.saved: Sketch | None = None
        if Path(path).exists():
            self._load()

    def pass_over(self, block: Floats) -> Floats:
        """Return the part of the stream's next block that has not been sketched yet."""
        if self.saved is None:
            return block
        if block.shape[1] != len(self.saved.mean):
            raise self._refusal(f"data of {len(self.saved.mean)} columns, not {block.shape[1]}")
        old, new = block[: self._rows_to_pass], block[self._rows_to_pass :]
        if len(old):
            self.note(old)
            self._rows_to_pass -= len(old)
            if not self._rows_to_pass and self._digest.hexdigest() != self._saved_digest:
                raise self._refusal(f"other data (its first {self.saved.rows} rows differ)")
        if len(new) and self._is_finished:
            raise self._refusal(f"other data (they ended after {self.saved.rows} rows)")
        return new

    def require_caught_up(self) -> None:
        """Refuse a stream that has ended before the place where the checkpoint was made."""
        if self._rows_to_pass:
            raise self._refusal(f"other data (at least {self._rows_to_pass} rows more)")

    def note(self, rows: Floats) -> None:
        """Count `rows` as sketched."""
        self._digest.update(rows.astype("<f8", copy=False).tobytes())

    def is_due(self) -> bool:
        """Say whether enough has happened since the last save."""
        return time.monotonic() >= self._due_s

    def save(self, sketch: Sketch, is_finished: bool) -> None:
        """Replace the file, atomically. `sketch` must hold just the rows noted."""
        began_s = time.monotonic()
        header, arrays = pack(sketch)
        header["checkpoint"] = {
            "identity": self._identity,
            "source": self._source,
            "digest": self._digest.hexdigest(),
            "finished": is_finished,
        }
        save_archive(self._path, KIND, FORMAT_VERSION, header, arrays)
        now_s = time.monotonic()
        self._due_s = now_s + max(MIN_INTERVAL_S, (now_s - began_s) / MAX_SAVING_SHARE)

    def _load(self) -> None:
        header, arrays = load_archive(self._path, KIND, FORMAT_VERSION)
        with reading(self._path, KIND):
            stored = header["checkpoint"]
            self.saved = unpack(header, arrays)
            self._saved_digest, self._is_finished = stored["digest"], stored["finished"]
            identity, source = {"band": None, **stored["identity"]}, stored["source"]
        self._rows_to_pass = self.saved.rows
        for key, value in identity.items():
            if self._identity.get(key) != value:
                raise self._refusal(f"{key} {value!r}, not {self._identity.get(key)!r}")
        changes = [_profile_changes(url) for url in (self.saved.device["url"], self._url)]
        if None not in changes and changes[0] != changes[1]:
            raise self._refusal(f"the device {self.saved.device['url']}, not {self._url}")
        comparable = source and self._source and source[:5] == self._source[:5]
        if comparable and source != self._source:
            raise self._refusal("other data")

    def _refusal(self, difference: str) -> InputError:
        return InputError(
            f"checkpoint {self._path} was made with {difference}; "
            "resume with the same data and settings, or name a new checkpoint"
        )
