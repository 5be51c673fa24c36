"""Reading a whole matrix through products."""

from typing import Literal

import numpy as np
from numpy.typing import NDArray

from firmware_protocol.codes import InputCodes, round_codes
from hwlink.crossbar.operations.products import read_in_range, report_clipping
from hwlink.crossbar.port import Port
from hwlink.crossbar.runner import Job
from hwlink_base.checks import Floats
from hwlink_base.hadamard import hadamard_order, hadamard_signs
from hwlink_base.streams import Stream

__all__ = ["METHODS", "Method", "hadamard_order", "hadamard_signs", "read_matrix"]

Method = Literal["hadamard", "one-hot", "random"]
METHODS: tuple[Method, ...] = ("hadamard", "one-hot", "random")
RANDOM_PROBES_PER_LINE = 10


def read_matrix(
    port: Port,
    shape: tuple[int, int],
    method: Method,
    repeats: int,
    transposed: bool,
    stream: Stream,
    before: Job = (),
) -> Floats:
    """Return the weights of the array's first `shape` cells, after the operations `before`.

    With a calibration they are as the read found them at its start, and a dead cell's is 0.
    """
    lines, outputs = shape if transposed else shape[::-1]
    cells = port.model.measured
    if method == "random":
        count = (RANDOM_PROBES_PER_LINE * lines + 2) * repeats
        top = port.info.max_input_code
        probes = np.rint(top * (2 * stream.uniform((count, lines)) - 1)) / top
    else:
        once = hadamard_signs(lines) if method == "hadamard" else np.eye(lines)
        probes = np.tile(once, (repeats, 1))

    def code(rows: slice | NDArray[np.intp], top: int) -> InputCodes:
        return round_codes(probes[rows] * top)

    values, clipped = read_in_range(port, code, outputs, transposed, before)
    report_clipping(clipped, port.info)
    if method == "random":
        if cells and cells.pwm_loss_codes:
            widths = np.maximum(np.abs(probes) * top - cells.pwm_loss_codes, 0)
            probes = np.sign(probes) * widths / (top - cells.pwm_loss_codes)
        centred = probes - probes.mean(axis=0)  # an intercept, which takes up the ADC's offset
        weights = np.linalg.solve(centred.T @ centred, centred.T @ values)
        port.runner.ledger.host_flops += 2 * probes.size * (lines + outputs)
    else:
        weights = values.reshape(repeats, -1, outputs).mean(axis=0)
        if method == "hadamard":
            weights = once.T @ weights / len(once)
            port.runner.ledger.host_flops += 2 * once.size * outputs
    found = np.ascontiguousarray(weights if transposed else weights.T, np.float64)
    if cells:
        from hwlink.calibration.curve import kept_while_read

        used = np.s_[: shape[0], : shape[1]]
        duration_s = len(probes) * port.info.product_ns * 1e-9
        found *= cells.works[used] / kept_while_read(duration_s, cells.leak_rate_per_s[used])
    return found
