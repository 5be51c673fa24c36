"""The emulated chips, the old board and the rigs on which the later scenarios run."""

import numpy as np

import hwlink
import sim_backend
from tests.released import scenarios

_SMALL = "arrays=[[14,10]]&default_array=0"
_MISSTATED = f"{_SMALL}&stated_steps_to_full_scale=200&stated_step_shrink=0.05"
URLS = {
    **scenarios.CHIPS,
    "tall": "sim://?seed=8&arrays=[[70,8]]",
    "tiny-rough": "sim://?profile=rough&seed=10&arrays=[[6,5]]",
    "tiny-reram": "sim://?profile=reram&seed=11&arrays=[[4,6]]",
    "rough": f"sim://?profile=rough&seed=12&{_SMALL}",
    "reram": f"sim://?profile=reram&seed=13&{_SMALL}",
    # These are not as their boards state, so trials must search.
    "weak": f"sim://?seed=14&{_MISSTATED}&steps_to_full_scale=700",
    "strong": f"sim://?seed=15&{_MISSTATED}&steps_to_full_scale=50",
    "soft": f"sim://?seed=16&{_MISSTATED}&step_shrink=1&steps_to_full_scale=100",
    "noisy": f"sim://?seed=17&{_SMALL}&read_noise=0.6&asymmetry=0.3",
    "misread": f"sim://?seed=18&{_SMALL}&stated_adc_range=20&adc_range=10",
    # The healthy chip, changed since its calibration.
    "healthy-aged": "sim://?seed=1&arrays=[[14,10]]&stated_steps_to_full_scale=200"
    "&steps_to_full_scale=120&step_spread=0.3&asymmetry=0&adc_offset_codes=4",
    # These reach the corners of reading and of calibration.
    "quiet": f"sim://?seed=21&{_SMALL}&read_noise=0",
    "fine": "sim://?seed=22&arrays=[[6,5]]&adc_bits=14&adc_range=5",
    "bent": f"sim://?seed=23&{_SMALL}&adc_range=3&adc_compression=0.8&read_noise=0.02",
    "narrow": f"sim://?profile=rough&seed=24&{_SMALL}&memory_bytes=600&result_codes=60",
    "tiny-ideal": "sim://?profile=ideal&seed=25&arrays=[[5,4]]",
    "tiny-cramped": "sim://?seed=26&arrays=[[6,5]]&memory_bytes=600&result_codes=60",
    "faint": f"sim://?seed=27&{_MISSTATED}&steps_to_full_scale=3000",
    "uneven": f"sim://?seed=28&{_SMALL}&step_spread=0.6",
    "scattered": f"sim://?seed=29&{_SMALL}&shrink_scatter=0.2&symmetry_point_error=0.05",
    "paper": "sim://?seed=19&arrays=[[76,76]]",
}


class OldBoard:
    """A Backend of protocol 1, which gets its programs lowered."""

    def __init__(self):
        profile = sim_backend.load_profile("capacitor").replace(arrays=[[14, 10]])
        self._emulator = sim_backend.Emulator(profile, seed=20)
        self.info = self._emulator.info

    def run(self, program):
        return self._emulator.run(program)

    def close(self):
        self._emulator.close()


class CellRig:
    """Cells with soft bounds and uneven steps, reached one at a time."""

    def __init__(self, shape):
        self.shape = shape
        self._levels = np.zeros(shape)
        self._steps = 0.02 + 0.002 * scenarios.numbers(1, *shape)

    def pulse(self, row, column, count):
        level, step = self._levels[row, column], self._steps[row, column]
        for _ in range(abs(count)):
            level += step * (np.sign(count) - 0.3 * level)
        self._levels[row, column] = min(max(level, -1), 1)

    def read(self, row, column):
        return 30 + 20 * self._levels[row, column]


class LineRig(CellRig):
    """The same cells, with every optional method."""

    def pulse_lines(self, rows, columns, count):
        for row in rows:
            for column in columns:
                self.pulse(row, column, count)

    def product(self, x):
        return ((30 + 20 * self._levels) * x).sum(axis=1)

    def transposed_product(self, x):
        return ((30 + 20 * self._levels.T) * x).sum(axis=1)

    def reset_cells(self):
        self._levels[:] = 0


_SCALE = {"low": 10, "high": 50, "steps": 100}
BACKENDS = {
    "old-board": OldBoard,
    "cell-rig": lambda: hwlink.adapt(CellRig((4, 4))),
    "line-rig": lambda: hwlink.adapt(LineRig((5, 4))),
    "paired-rig": lambda: hwlink.adapt(
        LineRig((4, 6)), scale=hwlink.rigs.Scale(**_SCALE), differential=True
    ),
    "dry-rig": lambda: hwlink.adapt(LineRig((4, 4)), dry_run=True),
}
