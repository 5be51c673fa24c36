"""Plot how far cells move when only one of their two lines is pulsed (half-select disturb).

python scripts/bench/disturb.py URL [PICTURE]

It pulses cell (0, 0), and reads the other cells of its row, those of its column, and cells that
share neither line, which show what leaking alone does. It prints the same points as CSV.
"""

import sys

import numpy as np

import hwlink
from hwlink.reports.outcome import check_picture
from hwlink.reports.plotting import ANALOG, DIGITAL, EXACT, new_figure, save_figure
from hwlink.tables import write_csv

LINES = 16  # a side of the corner that is used
BURSTS = (0, 1, 2, 4, 8, 16)  # of 63 pulses, in which both lines fire in every slot
READS = 256
GROUPS = {"same_row": ANALOG, "same_column": DIGITAL, "neither_line": EXACT}


def mean_weights(chip: hwlink.Crossbar, transposed: bool) -> np.ndarray:
    """Return each line's mean weight, without its cell on the other side's line 0."""
    others = np.arange(chip.shape[not transposed]) > 0
    signs = np.tile([1.0, -1.0], READS // 2)  # so that the ADC's offsets cancel
    outputs = chip.raw_product(np.outer(others, signs), transposed=transposed)
    return np.asarray(outputs @ signs / (READS * others.sum()))


def main(url: str, picture: str = "disturb.png") -> None:
    check_picture(picture)
    with hwlink.connect(url) as whole:
        if min(whole.shape) < 2:
            raise hwlink.InputError("disturb needs an array of at least 2x2 cells")
        chip = whole.region(*(min(lines, LINES) for lines in whole.shape))

        def after(pulses: int) -> list[float]:
            found = []
            for transposed in (False, True):
                chip.reset()
                before = mean_weights(chip, transposed)
                with chip.batch():  # one program, so that nothing leaks while the link talks
                    chip.pulse(0, 0, pulses)
                    found.append(mean_weights(chip, transposed) - before)
            (same_row, *other_rows), (same_column, *_) = found
            return [same_row, same_column, float(np.mean(other_rows))]

        pulses = 63 * np.array(sorted({sign * count for count in BURSTS for sign in (1, -1)}))
        moves = np.array([after(count) for count in pulses])

    figure = new_figure("Half-select disturb")
    axes = figure.subplots()
    for (name, colour), move in zip(GROUPS.items(), moves.T, strict=True):
        axes.plot(pulses, move, "o-", color=colour, label=name.replace("_", " "))
    axes.set(xlabel="pulses given to cell (0, 0); negative is down", ylabel="change of mean weight")
    axes.legend(title="other cells")
    save_figure(figure, picture)
    write_csv(
        "-", ["pulses", *GROUPS], ([n, *row] for n, row in zip(pulses, moves.round(5), strict=True))
    )


if __name__ == "__main__":
    try:
        main(*sys.argv[1:3] or sys.exit(__doc__))
    except hwlink.HwlinkError as error:
        sys.exit(f"Error: {error}")
