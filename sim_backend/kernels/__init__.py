# mypy: ignore-errors
"""The model's arithmetic, compiled by numba."""

import numpy as np
from numba import njit
from numba.extending import intrinsic

from firmware_protocol.pulses import KEY_SCHEDULE, ROTATIONS, Side, counted_patterns
from sim_backend.noise import LANE_STRIDE, MIX_FIRST, MIX_SECOND

i32, u32, u64 = np.int32, np.uint32, np.uint64
jit = njit(cache=True, nogil=True, error_model="numpy")


@intrinsic
def _popcount(_context, word):
    return word(word), lambda _c, builder, _s, args: builder.ctpop(args[0])


@njit(inline="always")
def _noise(key, row, column):
    x = u32(u32(u32((row << 13) | column) * u32(LANE_STRIDE)) + key)
    x = u32(u32(x ^ (x >> u32(16))) * u32(MIX_FIRST))
    x = u32(u32(x ^ (x >> u32(15))) * u32(MIX_SECOND))
    x = u32(x ^ (x >> u32(16)))
    x = u32(u32(x & u32(0xFF00FF)) + u32((x >> u32(8)) & u32(0xFF00FF)))
    return i32(i32(u32(x + (x >> u32(16))) & u32(0xFFFF)) - 510)


@njit(inline="always")
def _threefry(x0, x1):
    for r in range(13):
        turn = u64(ROTATIONS[r % 8])
        x0 += x1
        x1 = ((x1 << turn) | (x1 >> (u64(64) - turn))) ^ x0
        if r % 4 == 3:
            s = r // 4 + 1
            x0 += u64(KEY_SCHEDULE[s % 3])
            x1 += u64(KEY_SCHEDULE[(s + 1) % 3] + s)
    return x0, x1


@jit
def _trains(codes, side, slots, counted, first, patterns):
    out = np.zeros(codes.shape, u64)
    mask = (u64(1) << u64(slots)) - u64(1)
    bits = 4 if slots == 15 else 5 if slots == 31 else 6
    for k in range(codes.shape[0]):
        number = first + u64(k)
        for j in range(codes.shape[1]):
            c = abs(codes[k, j])
            if c == 0:
                continue
            line = u64(side << 32 | j)
            if counted:
                turn = ((_threefry(number, line)[0] & u64(0xFFFFFFFF)) * u64(slots)) >> u64(32)
                out[k, j] = ((patterns[c] << turn) | (patterns[c] >> (u64(slots) - turn))) & mask
            else:
                t = u64(0)
                for pair in range(3):
                    a, b = _threefry(number, line | u64(pair << 16))
                    if 2 * pair < bits:
                        t = t | a if c >> (2 * pair) & 1 else t & a
                    if 2 * pair + 1 < bits:
                        t = t | b if c >> (2 * pair + 1) & 1 else t & b
                out[k, j] = t & mask
    return out


@jit
def _leak(w, keep, ticks):
    if ticks == 1:
        for j in range(len(w)):
            w[j] = (w[j] * np.int64(keep[j]) + (1 << 30)) >> 31
        return
    for j in range(len(w)):
        factor, square, t = 1 << 31, np.int64(keep[j]), ticks
        while t:
            if t & 1:
                factor = (factor * square + (1 << 30)) >> 31
            square = (square * square + (1 << 30)) >> 31
            t >>= 1
        w[j] = (w[j] * factor + (1 << 30)) >> 31


@jit
def _reset(w, level, sigma, lower, upper, key):
    for i in range(w.shape[0]):
        for j in range(w.shape[1]):
            value = i32(i32(level[i, j] << 10) + i32(i32(sigma) * _noise(key, i, j)))
            w[i, j] = min(max(value, i32(lower[i, j] << 10)), i32(upper[i, j] << 10))


@jit
def _pulse(
    W, up, down, ups, downs, lower, upper, keep, shift, spread, rt, u, ct, v, invert, keys, ticks
):
    shift = i32(shift & 31)
    half = i32(1 << shift >> 1)
    for i in range(W.shape[0]):
        w, a, b, sa, sb, lo, hi = W[i], up[i], down[i], ups[i], downs[i], lower[i], upper[i]
        for k in range(len(keys)):
            if ticks[k]:
                _leak(w, keep[i], ticks[k])
            if i >= rt.shape[1] or rt[k, i] == 0:
                continue
            train, negative, key, c, vk = rt[k, i], (u[k, i] < 0) != invert, keys[k], ct[k], v[k]
            for j in range(len(c)):
                n = i32(_popcount(train & c[j]))
                is_down = (vk[j] < 0) != negative
                s1, s2, s3, s4 = i32(a[j]), i32(-b[j]), i32(sa[j]), i32(-sb[j])
                step = s2 if is_down else s1
                slope = s4 if is_down else s3
                room = i32(4096 - i32(i32(i32(w[j] >> 10) * slope) >> 12))
                sigma = i32(np.sqrt(np.float32(n)) * spread)
                total = i32(i32(i32(n * room) << 6) + i32(sigma * _noise(key, i, j)) + 512)
                count = min(i32(total >> 10), i32(65536))
                moved = i32(w[j] + i32(i32(i32(count * step) + half) >> shift))
                w[j] = min(max(moved, i32(lo[j] << 10)), i32(hi[j] << 10))


@jit
def _read(W, keep, widths, gain, offset, sigma, limit, x, outputs, transposed, keys, ticks):
    inputs = x.shape[1]
    out = np.empty((len(x), outputs), np.int16)
    seen = np.empty((outputs, inputs), np.int16)
    width = np.empty(inputs, np.int16)
    totals = np.empty(outputs, np.int64)
    for k in range(len(x)):
        if ticks[k]:
            for i in range(W.shape[0]):
                _leak(W[i], keep[i], ticks[k])
        if ticks[k] or k == 0:
            for i in range(outputs):
                for j in range(inputs):
                    seen[i, j] = ((W[j, i] if transposed else W[i, j]) + 512) >> 10
        for j in range(inputs):
            width[j] = widths[x[k, j]] if x[k, j] >= 0 else -widths[-x[k, j]]
        for i in range(outputs):
            total = 0
            row = seen[i]
            for j in range(inputs):
                total += i32(i32(row[j]) * i32(width[j]))
            totals[i] = total
        for i in range(outputs):
            level = (totals[i] * gain[i] >> 20) + offset[i] + 32768
            first = min(max((level + sigma * _noise(keys[k], 0, i)) >> 16, -limit), limit)
            second = min(max((level + sigma * _noise(keys[k], 1, i)) >> 16, -limit), limit)
            s = first + second
            out[k, i] = (s + ((s >> 1) & 1)) >> 1
    return out


class FastEngine:
    """The compiled engine."""

    def __init__(self, threads: int | None) -> None:
        self._threads = threads

    def reset(self, cells, weights, key):
        _reset(weights, cells.reset_level, cells.reset_noise, cells.lower, cells.upper, key)

    def update(self, cells, weights, update, events):
        u, v = np.array(update.u, order="C"), np.array(update.v, order="C")
        rt, ct = (
            _trains(
                c,
                int(side),
                update.slots,
                update.coding == "counted",
                u64(update.first_train),
                counted_patterns(side, update.slots),
            )
            for c, side in ((u, Side.ROWS), (v, Side.COLUMNS))
        )
        c = cells
        _pulse(
            weights,
            c.up_step,
            c.down_step,
            c.up_slope,
            c.down_slope,
            c.lower,
            c.upper,
            c.keep,
            c.step_shift,
            c.pulse_noise,
            rt,
            u,
            ct,
            v,
            update.invert,
            *events,
        )

    def read(self, cells, weights, x, outputs, transposed, events):
        c = cells
        gain, offset = (
            (c.column_gain, c.column_offset) if transposed else (c.row_gain, c.row_offset)
        )
        return _read(
            weights,
            c.keep,
            c.widths,
            gain,
            offset,
            c.read_noise,
            c.max_adc_code,
            np.array(x, order="C"),
            outputs,
            transposed,
            *events,
        )
