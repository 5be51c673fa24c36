"""Genotypes in PLINK's .bed, .bim and .fam files."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from hwlink_base import limits
from hwlink_base.atomic import PathLike, os_errors
from hwlink_base.checks import Floats
from hwlink_base.errors import FileError
from hwlink_base.extras import import_extra
from hwlink_base.settings_file import marked_encoding

_MAGIC = b"\x6c\x1b\x01"
_FIELDS = 6  # of a line of a .fam or a .bim


@dataclass(frozen=True, eq=False, kw_only=True)
class Genotypes:
    """Genotypes, as `read_genotypes` returns them.

    - `values`: samples x SNPs, counts of each SNP's first allele. A missing call has its SNP's
      mean.
    - `samples`, `families`: each row's individual id and family id.
    - `snps`, `chromosomes`: each column's name and chromosome.
    - `missing_calls`: how many values were filled in.
    """

    values: Floats = field(repr=False)
    samples: tuple[str, ...] = field(repr=False)
    families: tuple[str, ...] = field(repr=False)
    snps: tuple[str, ...] = field(repr=False)
    chromosomes: tuple[str, ...] = field(repr=False)
    missing_calls: int

    @property
    def allele_scale(self) -> Floats:
        """`sqrt(2 p (1 - p))` for each SNP's allele frequency p, as `pca`'s `scale`; never 0."""
        frequency = self.values.mean(axis=0) / 2
        variance = 2 * frequency * (1 - frequency)
        return np.sqrt(np.where(variance > 0, variance, 1))


def read_genotypes(path: PathLike) -> Genotypes:
    """Read the PLINK .bed file at `path`, with the .bim and .fam of the same name beside it.

    Raises FileError if one is missing or damaged, or there are over 2^30 calls, and
    MissingExtraError without the `genetics` extra.
    """
    bed_reader = import_extra("bed_reader", "genetics")
    bed = Path(path)
    with os_errors(f"read {bed}"), bed.open("rb") as file:
        magic = file.read(len(_MAGIC))
    if magic != _MAGIC:
        raise FileError(
            f"{bed} is not a SNP-major PLINK .bed file; write one with plink --make-bed"
        )
    size_bytes = bed.stat().st_size
    # A byte holds at most four calls, and at least one.
    _check_size(bed, size_bytes - len(_MAGIC))
    families, samples = _first_fields(bed, ".fam")
    chromosomes, snps = _first_fields(bed, ".bim")
    _check_size(bed, len(samples) * len(snps))
    expected_bytes = len(_MAGIC) + len(snps) * ((len(samples) + 3) // 4)
    if size_bytes != expected_bytes:
        raise FileError(
            f"{bed} has {size_bytes:,} bytes, but {len(samples):,} samples and {len(snps):,} SNPs "
            f"need {expected_bytes:,}; use the .bed, .bim and .fam that were written together"
        )
    with bed_reader.open_bed(bed, iid_count=len(samples), sid_count=len(snps)) as opened:
        calls = opened.read(dtype="int8", order="C")
    missing = calls < 0
    called = np.maximum(len(calls) - missing.sum(axis=0), 1)
    mean = calls.sum(axis=0, where=~missing, dtype=np.int64) / called
    return Genotypes(
        values=np.where(missing, mean, calls),
        samples=samples,
        families=families,
        snps=snps,
        chromosomes=chromosomes,
        missing_calls=int(missing.sum()),
    )


def _check_size(bed: Path, calls: int) -> None:
    if calls > limits.MAX_MATRIX_ENTRIES:
        raise FileError(
            f"{bed} has over {limits.MAX_MATRIX_ENTRIES:,} calls, the limit in memory; "
            "thin its SNPs, as with plink --indep-pairwise"
        )


def _first_fields(bed: Path, suffix: str) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the first two columns of a .fam or a .bim."""
    path = bed.with_suffix(suffix.upper() if bed.suffix.isupper() else suffix)
    first, second = [], []
    with os_errors(f"read {path}", "a .bed needs its .bim and .fam beside it"):
        with path.open("rb") as file:
            encoding = marked_encoding(file.read(4)) or "utf-8"
        with path.open(encoding=encoding, errors="backslashreplace") as lines:
            for number, line in enumerate(lines, 1):
                fields = line.replace("\x1a", "").split()
                if fields and len(fields) != _FIELDS:
                    raise FileError(
                        f"line {number} of {path} has {len(fields)} fields, not {_FIELDS}; "
                        "use the file as PLINK wrote it"
                    )
                first += fields[:1]
                second += fields[1:2]
    if not first:
        raise FileError(f"{path} is empty; use the file as PLINK wrote it")
    return tuple(first), tuple(second)
