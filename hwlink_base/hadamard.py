"""Probes that read many lines at once, and their decoding.

Below its first row, Paley's matrix is cyclic. So decoding is a correlation, which an FFT does in
far fewer flops than the dense product. Whole readings have a whole result, which rounding restores.
"""

import itertools
import math
from functools import lru_cache

import numpy as np

from hwlink_base.checks import Floats
from hwlink_base.streams import Stream

MIN_FAST_LINES = 1024  # with fewer, the dense product is about as fast, for all its flops
PIECE_COLUMNS = 16  # are transformed at a time, so that they stay in the cache
FINISHING_FLOPS = 6  # for each entry: three to check it, then rounding, the first probe and a sign
# Rounding is exact while every error is below 1/2. By the usual bound, an FFT of length N <= 2^16
# errs by at most e = 7 log2(N) 2^-53 < 2^-46 of its result's norm. Readings of at most M have a
# norm below M sqrt(N), and no entry of the signs' spectrum exceeds N. So each of the three
# transforms, and the product between them, adds at most e M N^1.5 to an entry. With M N^1.5 up to
# this, the four add up to 1/8 at most, which leaves a factor of 4 for radices other than 2.
MAX_EXACT = 2.0**41


def hadamard_order(lines: int) -> int:
    """Return how many Hadamard probes read `lines` lines: one more than a prime 4k + 3."""
    candidates = itertools.count(lines + (3 - lines) % 4, 4)
    return 1 + next(q for q in candidates if all(q % d for d in range(3, math.isqrt(q) + 1, 2)))


@lru_cache(maxsize=16)
def hadamard_signs(lines: int) -> Floats:
    """Return probes (order x lines) of +-1 whose columns are orthogonal and sum to zero.

    The zero sums make an ADC's offset drop out of the decoded matrix. The matrix is Paley's, with
    its lines' signs scrambled so that a matrix of like weights does not add up and clip.
    """
    prime = hadamard_order(lines) - 1
    shifts = np.subtract.outer(np.arange(prime), np.arange(lines)) % prime
    signs: Floats = np.vstack([np.ones(lines), _cycle(prime)[shifts]])
    signs *= _scrambling(lines)
    signs.flags.writeable = False
    return signs


def hadamard_decoded(readings: Floats, lines: int, used: int) -> tuple[Floats, int]:
    """Return `hadamard_signs(lines)[:, :used].T @ readings` to the bit, and the flops spent."""
    probes, outputs = readings.shape
    if used >= MIN_FAST_LINES and _rounds_exactly(readings, _fft_length(probes, used)):
        return _by_fft(readings, lines, used), decoding_flops(probes, used) * outputs
    return hadamard_signs(lines)[:, :used].T @ readings, 2 * used * readings.size


def decoding_flops(probes: int, used: int) -> int:
    """Return what `hadamard_decoded` spends on each column of a board's sums."""
    if used < MIN_FAST_LINES:
        return 2 * probes * used
    # Two real transforms of 2.5 N log2(N) each, and N / 2 complex products between them.
    length = _fft_length(probes, used)
    return round(length * (5 * math.log2(length) + 3)) + FINISHING_FLOPS * used


def _cycle(prime: int) -> Floats:
    """Return 1 for each number that is a square modulo `prime`, and -1 for 0 and the others."""
    is_square = np.full(prime, -1.0)
    is_square[np.arange(1, prime) ** 2 % prime] = 1
    return is_square


def _scrambling(lines: int) -> Floats:
    return Stream(0, "probe signs").signs((lines,))


def _fft_length(probes: int, used: int) -> int:
    """Return a length with small factors, in which every shift between the two has its place."""
    shifts = probes + used - 2
    odd_parts: list[int] = [3**threes * 5**fives for threes in range(4) for fives in range(3)]
    return min(odd << (math.ceil(shifts / odd) - 1).bit_length() for odd in odd_parts)


def _rounds_exactly(readings: Floats, length: int) -> bool:
    is_small = np.abs(readings).max(initial=0) * length**1.5 <= MAX_EXACT
    return bool(is_small) and np.array_equal(readings, np.rint(readings))


def _by_fft(readings: Floats, lines: int, used: int) -> Floats:
    prime, length = len(readings) - 1, _fft_length(len(readings), used)
    shifts, kernel = np.arange(1 - prime, used), np.zeros(length)  # a line's number less a probe's
    kernel[shifts] = _cycle(prime)[-shifts % prime]
    spectrum, decoded = np.fft.rfft(kernel), np.empty((used, readings.shape[1]))
    for start in range(0, readings.shape[1], PIECE_COLUMNS):
        piece = slice(start, start + PIECE_COLUMNS)
        columns = np.ascontiguousarray(readings[1:, piece].T)
        decoded[:, piece] = np.fft.irfft(np.fft.rfft(columns, length) * spectrum, length).T[:used]
    np.rint(decoded, out=decoded)
    decoded += readings[0]
    decoded *= _scrambling(lines)[:used, None]
    decoded += 0.0  # turns -0 into the 0 that a sum of products gives
    return decoded
