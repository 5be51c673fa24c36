"""A tile whose operands the host spreads over the lines, and whose codes it reads one by one."""

import numpy as np

from firmware_protocol.codes import AdcCodes
from firmware_protocol.packing import vectors_that_fit
from firmware_protocol.program import Operation, Product, Program
from hwlink.crossbar.array import Array
from hwlink.crossbar.coding import CODING_FLOPS, TINY, peaks, rounded
from hwlink.crossbar.model import Indices, Pair
from hwlink.crossbar.reading import ADC_HEADROOM
from hwlink.crossbar.tiles.checks import CHECKSUMS, Checks, differenced
from hwlink.crossbar.tiles.layout import LOAD_SHARE, MAX_AGE, Edge, on_cells, write_rounds
from hwlink.crossbar.tiles.tile import PLANNING_FLOPS, Reading, Tile, Turn, Visit
from hwlink.crossbar.writing import SLOTS, row_updates
from hwlink_base.checks import Floats
from hwlink_base.streams import Stream


class SpreadTile(Tile):
    """It trusts the array's model, and is checked on every visit."""

    checks: Checks

    def __init__(self, array: Array, edges: Pair[Edge], weights: Floats, stream: Stream) -> None:
        super().__init__(array, edges, weights)
        info, cells = array.info, on_cells(weights, edges)
        array.count_host(PLANNING_FLOPS * cells.size)
        self._write = _write(array, cells, stream)
        self.checks = Checks(array, edges, cells, stream)
        self.rounds, self.step, self.reach = len(self._write), array.model.step, array.model.reach
        width = max(edge.on.width for edge in edges)
        beside = [*self._write, *self.checks.products, self.checks.products[0]]
        room = vectors_that_fit(info, width, width, beside=beside, instructions=1)
        in_time = MAX_AGE * array.model.leak_time_s * 1e9 / max(info.product_ns, 1)
        self.vectors_per_job = max(int(min(room, in_time)) // 2, 1)

    def holding(self, weights: Floats, stream: Stream) -> Tile:
        return SpreadTile(self.array, self.edges, weights, stream)

    def turn(self, x: Floats, transposed: bool, visit: Visit, stream: Stream) -> Turn:
        array, (inputs, outputs) = self.array, self.sides(transposed)
        job = [array.reset(stream), *self._write] if visit.writes else []
        levels, divisors = self._levels(x, transposed)
        levels, divisors = levels / 2**visit.halvings, divisors * 2**visit.halvings
        widths = array.model.pulse_widths(levels, array.info.max_input_code)
        both_ways = rounded(np.concatenate([widths, -widths]), "stochastic", stream)
        product = Product(array.index, both_ways, outputs.on.width, transposed=transposed)

        def decode(codes: AdcCodes) -> Reading:
            read = differenced(array, codes, levels, transposed)
            array.count_host((2 * CODING_FLOPS + 4 * CHECKSUMS) * (levels.size + read.size))
            factors, copies = divisors[:, None] / len(inputs.on.lines), len(outputs.on.lines)
            checksums = self.checks.checksums[transposed]
            weight = factors / copies * np.sqrt(np.mean(outputs.scale**2) / CHECKSUMS)
            return Reading(
                # In this order: PCA of too low a rank sends the last bits back, in recordings too.
                outputs.on.gather(read) / copies * outputs.scale * factors,
                self._clips(codes, transposed),
                true=levels @ checksums.sums.T * weight,
                seen=read @ checksums.signs.T * weight,
                typical=np.zeros(len(read)),
            )

        return Turn([[*job, *self.checks.products, product]], decode)

    def _levels(self, x: Floats, transposed: bool) -> tuple[Floats, Floats]:
        """Return vectors as inputs that should just fit the ADC, and what each was divided by."""
        inputs, outputs = self.sides(transposed)
        scaled = x * inputs.scale
        peak = peaks(scaled)
        levels = inputs.on.spread(scaled / np.maximum(peak, TINY)[:, None])
        # A checksum's square is, on average, the sum of the squares of the outputs.
        sums = levels @ self.checks.checksums[transposed].sums.T
        rms = np.sqrt(np.mean(sums * sums, axis=1) / outputs.on.lines.size)
        excess = np.maximum(ADC_HEADROOM * rms / self.array.model.output_range, 1)
        return levels / excess[:, None], peak * excess

    def _clips(self, codes: AdcCodes, transposed: bool) -> Indices:
        """Return how many outputs of each vector clip, either way round."""
        at_limit = (
            self.array.model.clipped(codes, transposed).reshape(2, -1, codes.shape[1]).any(axis=0)
        )
        # A line that gives one code for a vector and for its negative is dead: no retry helps.
        plain, negated = codes.reshape(2, *at_limit.shape)
        counts: Indices = (at_limit & (plain != negated)).sum(axis=1)
        return counts


def _write(array: Array, cells: Floats, stream: Stream) -> list[Operation]:
    """Return the updates that take a reset array to `cells`, with no read in between."""
    model, used = array.model, np.s_[: cells.shape[0], : cells.shape[1]]
    step = np.where(cells > 0, model.up_step[used], model.down_step[used])
    pulses = np.rint(model.travel(cells) / np.where(step > 0, step, np.inf))
    # The weakest cells fall short if their pulses would not fit the program.
    least = write_rounds(array)
    for rounds in range(2 * least, least - 1, -1):
        most = rounds * SLOTS
        updates = row_updates(array, np.clip(pulses, -most, most).astype(np.int32), stream)
        if Program(updates).memory_bytes <= LOAD_SHARE * array.info.memory_bytes:
            break
    return updates
