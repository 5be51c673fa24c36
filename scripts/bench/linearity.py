"""Plot a product against its inputs' width, and against how many lines are driven.

python scripts/bench/linearity.py URL [PICTURE]

The first shows the input pulses, and the second the ADC. It prints the same points as CSV.
"""

import sys

import numpy as np

import hwlink
from hwlink.reports.outcome import check_picture
from hwlink.reports.plotting import ANALOG, EXACT, new_figure, save_figure
from hwlink.tables import write_csv

LINES = 32  # a side of the corner that is used
REPEATS = 4


def main(url: str, picture: str = "linearity.png") -> None:
    check_picture(picture)
    with hwlink.connect(url) as whole:
        chip = whole.region(*(min(lines, LINES) for lines in whole.shape))
        info, columns = chip.info, chip.shape[1]
        widths = np.arange(-info.max_input_code, info.max_input_code + 1)
        counts = np.arange(-columns, columns + 1)
        # Widths go to few columns, which keeps the ADC in the middle of its range.
        few = np.arange(columns) < max(min(info.adc_range / 4, columns), 1)
        driven = np.sign(counts) * (np.arange(columns)[:, None] < np.abs(counts))
        sweeps = {
            "input code": (widths, np.outer(few, widths)),
            "columns at full width": (counts, driven * info.max_input_code),
        }
        # Full cells differ least. All of them together should just pass the ADC's range.
        pulses = round(info.steps_to_full_scale * min(1.1 * info.adc_range / columns, 1.5))
        outputs = {}
        for name, (_, x) in sweeps.items():
            with chip.batch():  # one program, so that nothing leaks while the link talks
                chip.reset()
                chip.pulse(slice(None), slice(None), max(pulses, 1))
                codes = chip.raw_product(np.tile(x, REPEATS), codes=True)
            outputs[name] = codes.mean(axis=0).reshape(REPEATS, -1).mean(axis=0)

    figure = new_figure("Linearity of products", 9, 6)
    rows: list[tuple[str, int, float, float]] = []
    for (name, (inputs, _)), (top, bottom) in zip(
        sweeps.items(), figure.subplots(2, 2, sharex="col").T, strict=True
    ):
        small = np.abs(inputs) <= max(inputs.max() / 3, 1)
        line = np.polyval(np.polyfit(inputs[small], outputs[name][small], 1), inputs)
        top.plot(inputs, line, color=EXACT, linewidth=1, label="a line through the middle third")
        top.plot(inputs, outputs[name], ".", color=ANALOG, label="measured")
        top.set_ylabel("mean output, in codes")
        top.legend()
        bottom.plot(inputs, outputs[name] - line, ".", color=ANALOG)
        bottom.set(xlabel=name, ylabel="less the line, in codes")
        rows += zip(
            [name] * len(inputs),
            inputs,
            outputs[name].round(3),
            (outputs[name] - line).round(3),
            strict=True,
        )
    save_figure(figure, picture)
    write_csv("-", ["sweep", "input", "output_codes", "off_line_codes"], rows)


if __name__ == "__main__":
    try:
        main(*sys.argv[1:3] or sys.exit(__doc__))
    except hwlink.HwlinkError as error:
        sys.exit(f"Error: {error}")
