"""A finished sketch: its matrix, its error estimate, merging, and its file."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hwlink.algorithms.columns import some_of, stored_names
from hwlink.algorithms.sketching.settings import matrix_of
from hwlink.checksums import Audit
from hwlink.crossbar import AccumulationPlan, Ledger
from hwlink_base.archive import load_archive, reading, refuse_newer, save_archive
from hwlink_base.atomic import PathLike
from hwlink_base.checks import Floats
from hwlink_base.errors import InputError
from hwlink_base.norms import column_norms

FORMAT_VERSION = 3  # of checkpoints too
Spans = tuple[tuple[int, int], ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class Sketch:
    """About `S @ A`, with what is needed to judge it, merge it and repeat it.

    - `mean`: of A's columns; exact.
    - `centred`: about `S @ (A - mean)`. `matrix` is the whole sketch.
    - `row_spans`: the rows that it covers, as (first, one past the last).
    - `column_names`: a DataFrame's, or None.
    - `resumed_rows`: those that this run took from a checkpoint.
    - `plan`: what `Crossbar.plan_accumulation` chose; None after a single accumulation.
    - `settings`, `device`, `ledger`: how it was made, where, and at what cost.
    """

    centred: Floats
    mean: Floats
    row_spans: Spans
    settings: dict[str, Any]
    device: dict[str, Any]
    ledger: Ledger
    ones: Floats
    """@private Internal to hwlink: `S @ 1`, exact."""
    audit: Audit
    """@private Internal to hwlink: what the checksums showed."""
    plan: AccumulationPlan | None
    column_names: tuple[str, ...] | None = None
    resumed_rows: int = 0

    @staticmethod
    def empty(
        columns: int,
        settings: dict[str, Any],
        device: dict[str, Any],
        plan: AccumulationPlan | None,
    ) -> "Sketch":
        """@private Internal to hwlink: the sketch of no rows."""
        return Sketch(
            centred=np.zeros((settings["size"], columns)),
            mean=np.zeros(columns),
            row_spans=(),
            settings=settings,
            device=device,
            ledger=Ledger(),
            ones=np.zeros(settings["size"]),
            audit=Audit.empty(columns),
            plan=plan,
        )

    def __repr__(self) -> str:
        size, columns = self.centred.shape
        return (
            f"<Sketch of {self.rows:,} x {columns:,} data in {size:,} rows, with an error of about "
            f"{round(self.error_estimate, 6):.2g}>"
        )

    def __getstate__(self) -> dict[str, Any]:
        return sketch_to_plain(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        plain = state if "format_version" in state else _plain_of_old_pickle(state)
        vars(self).update(vars(sketch_from_plain(plain)))

    @property
    def matrix(self) -> Floats:
        """The sketch: size x columns."""
        return self.centred + np.outer(self.ones, self.mean)

    @property
    def rows(self) -> int:
        """How many rows of A went in."""
        return sum(stop - start for start, stop in self.row_spans)

    @property
    def column_errors(self) -> Floats:
        """The estimated length of the error in each column of `matrix`, and of `centred`."""
        return self.audit.column_errors()

    @property
    def error_estimate(self) -> float:
        """An estimate of the sketch error, `|matrix - S A| / |S A|` in the Frobenius norm."""
        size = len(self.centred)
        offsets = np.abs(self.mean) * np.linalg.norm(self.ones)
        # The measured length, unless the noise may have swollen it or a small sketch shrunk it.
        lengths = column_norms(self.matrix)
        if np.any(self.column_errors > 0.3 * lengths) or size < 8:
            lengths = np.hypot(self.audit.signal, offsets)
        error, length = column_norms(np.column_stack([self.column_errors, lengths]))
        return float(error / length) if length else 0.0

    @property
    def centred_error_estimate(self) -> float:
        """A typical centred column's relative error, which exact means cannot flatter."""
        return self.audit.relative_error()

    def without_gain_error(self) -> "Sketch":
        """Return the sketch divided by the array's gain, if its checksums show that to be off.

        Then `column_errors` is noise alone. A drained sketch is most often so already.

        @private Internal to hwlink.
        """
        if (gain := self.audit.clear_gain()) == 1:
            return self
        audit = self.audit.without_gain(gain)
        return dataclasses.replace(self, centred=self.centred / gain, audit=audit)

    def merge(self, *others: "Sketch") -> "Sketch":
        """Return the sketch of this shard's rows and those of the `others`.

        Give each shard the same size, seed and band, and its own `first_row`. Shards that overlap
        or do not match raise InputError.
        """
        merged = self
        for other in others:
            _check_mergeable(merged, other)
            share = other.rows / (merged.rows + other.rows)
            mean = merged.mean + (other.mean - merged.mean) * share
            first, second = (p.centred + np.outer(p.ones, p.mean - mean) for p in (merged, other))
            merged = dataclasses.replace(
                merged,
                centred=first + second,
                mean=mean,
                row_spans=_joined(merged.row_spans + other.row_spans),
                device=_all_devices(merged.device, other.device),
                ledger=merged.ledger + other.ledger,
                ones=merged.ones + other.ones,
                audit=merged.audit + other.audit,
                column_names=merged.column_names or other.column_names,
                resumed_rows=merged.resumed_rows + other.resumed_rows,
            )
        return merged

    def save(self, path: PathLike, *, notes: dict[str, Any] | None = None) -> None:
        """Write an .npz to `path`, whose array `sketch` is the matrix, or raise FileError.

        `notes` are stored with it, and must suit JSON.
        """
        header, arrays = pack(self)
        header["notes"] = notes or {}
        save_archive(path, "sketch", FORMAT_VERSION, header, {"sketch": self.matrix, **arrays})

    @staticmethod
    def load(path: PathLike) -> "Sketch":
        """Read what `save` or `hwlink sketch --out` wrote to `path`, or raise FileError."""
        header, arrays = load_archive(path, "sketch", FORMAT_VERSION)
        with reading(path, "sketch"):
            return unpack(header, arrays)


def pack(sketch: Sketch) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
    """Return a sketch as a header and arrays."""
    audit = sketch.audit
    header = {
        "row_spans": sketch.row_spans,
        "settings": sketch.settings,
        "device": sketch.device,
        "column_names": sketch.column_names,
        "plan": sketch.plan and dataclasses.asdict(sketch.plan),
        "ledger": sketch.ledger.as_dict(),
        "audit": {"cross": audit.cross, "power": audit.power, "blocks": audit.blocks},
    }
    arrays = {"centred": sketch.centred, "mean": sketch.mean, "ones": sketch.ones}
    return header, {
        **arrays,
        "signal": audit.signal,
        "scatter": audit.scatter,
        "noise": audit.noise,
    }


def unpack(header: dict[str, Any], arrays: dict[str, NDArray[Any]]) -> Sketch:
    """Undo `pack`."""
    size, columns = arrays["centred"].shape
    audit = Audit(arrays["signal"], arrays["scatter"], arrays["scatter"], **header["audit"])
    if header["format_version"] > 1:
        plan, noise = header["plan"], arrays["noise"]
    else:
        plan, noise = _first_plan(header["settings"]), audit.scatter_without_gain()
    return Sketch(
        centred=arrays["centred"],
        mean=arrays["mean"].reshape(columns),
        row_spans=tuple((start, stop) for start, stop in header["row_spans"]),
        settings=header["settings"],
        device=header["device"],
        ledger=Ledger(**header["ledger"]),
        ones=arrays["ones"].reshape(size),
        audit=dataclasses.replace(audit, noise=noise),
        plan=AccumulationPlan(**plan) if plan else None,
        column_names=stored_names(header.get("column_names"), columns),
    )


def sketch_to_plain(sketch: Sketch) -> dict[str, Any]:
    """Return a sketch as builtins and arrays, which a pickle can hold wherever classes move."""
    header, arrays = pack(sketch)
    more = {"format_version": FORMAT_VERSION, "resumed_rows": sketch.resumed_rows}
    return {**header, **more, "arrays": arrays}


def sketch_from_plain(plain: dict[str, Any]) -> Sketch:
    """Undo `sketch_to_plain`. Data of a later release raise FileError."""
    refuse_newer("this pickle", "sketch", plain["format_version"], FORMAT_VERSION)
    return dataclasses.replace(unpack(plain, plain["arrays"]), resumed_rows=plain["resumed_rows"])


def _plain_of_old_pickle(state: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes that the first two releases pickled, as their files had them."""
    old = {name.removeprefix("_"): value for name, value in state.items()}
    audit = dict(vars(old["audit"]))
    arrays = {key: old.pop(key) for key in ("centred", "mean", "ones")}
    arrays |= {key: audit.pop(key) for key in ("signal", "scatter", "noise") if key in audit}
    return {
        **old,
        "format_version": 2 if "plan" in old else 1,
        "arrays": arrays,
        "audit": audit,
        "ledger": vars(old["ledger"]),
        "plan": old.get("plan") and vars(old["plan"]),
        "resumed_rows": old.get("resumed_rows", 0),
    }


def _first_plan(settings: dict[str, Any]) -> dict[str, Any] | None:
    """Return the plan of a file of version 1, which kept it among the settings."""
    if settings["drain_every"] is None:
        return None
    kept = {key: settings[key] for key in ("seed", "repeats", "replicas", "slots", "coding")}
    return {**kept, "edition": 1, "block_rows": settings["drain_every"], "independent": True}


def _all_devices(*devices: dict[str, Any]) -> dict[str, Any]:
    """Return one device's description, or one that names several and lists them as `shards`."""
    each: list[dict[str, Any]] = [
        shard for device in devices for shard in device.get("shards", [device])
    ]
    shards = [shard for index, shard in enumerate(each) if shard not in each[:index]]
    if len(shards) == 1:
        return shards[0]
    joined = {**shards[0], "simulated": any(shard["simulated"] for shard in shards)}
    for key in ("url", "chip_id", "calibration"):
        joined[key] = " + ".join(dict.fromkeys(s[key] for s in shards if s.get(key))) or None
    return {**joined, "shards": shards}


def _check_mergeable(first: Sketch, second: Sketch) -> None:
    if not isinstance(second, Sketch):
        raise InputError(
            f"only a Sketch can be merged, not {type(second).__name__}; use details=True"
        )
    for key in ("size", "seed", "distribution"):
        if first.settings[key] != second.settings[key]:
            raise InputError(
                f"cannot merge sketches of {key} {first.settings[key]} and {second.settings[key]}; "
                f"make every shard with the same {key}"
            )
    if matrix_of(first.settings).height != matrix_of(second.settings).height:
        raise InputError(
            f"cannot merge sketches of band {first.settings.get('band')} and "
            f"{second.settings.get('band')}; make every shard with the same band"
        )
    if len(first.mean) != len(second.mean):
        raise InputError(
            f"cannot merge sketches of {len(first.mean)} and {len(second.mean)} columns; "
            "give every shard the same columns"
        )
    if first.column_names and second.column_names not in (None, first.column_names):
        raise InputError(
            f"cannot merge sketches of the columns {some_of(first.column_names)} and "
            f"{some_of(second.column_names)}; give every shard the same columns in the same order"
        )


def _joined(spans: Spans) -> Spans:
    joined: list[tuple[int, int]] = []
    for start, stop in sorted(spans):
        if joined and start < joined[-1][1]:
            raise InputError(
                f"cannot merge sketches that both cover row {start}; "
                "give each shard its own first_row"
            )
        if joined and start == joined[-1][1]:
            joined[-1] = joined[-1][0], stop
        else:
            joined.append((start, stop))
    return tuple(joined)
