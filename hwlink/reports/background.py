"""Pictures of a video's background and foreground. Import this lazily."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from hwlink.algorithms.background import Separation
from hwlink.algorithms.pca.exact import PcaComparison
from hwlink.files.video import Video
from hwlink.files.video_writing import encode_video
from hwlink.reports.outcome import device_label
from hwlink.reports.plotting import DPI, new_figure
from hwlink_base.atomic import atomic_path
from hwlink_base.progress import track

SAMPLE_FRAMES = 4
Bytes = NDArray[np.uint8]


@dataclass(frozen=True)
class Exposure:
    """Which frames to show, and which values are black and white."""

    samples: list[int]
    black: float
    white: float
    foreground_white: float  # a foreground is shown by its magnitude

    @classmethod
    def of(cls, reference: Separation) -> "Exposure":
        """Pick the busiest frames that lie well apart, and a contrast that suits those."""
        frames = reference.frames
        busy = np.array([reference.split(n)[1].std() for n in range(len(frames))])
        apart = len(frames) // (3 * SAMPLE_FRAMES)
        samples: list[int] = []
        for number in np.argsort(-busy, kind="stable"):
            if len(samples) < SAMPLE_FRAMES and all(abs(number - n) > apart for n in samples):
                samples.append(int(number))
        black, white = (0, 255) if frames.dtype == np.uint8 else (frames.min(), frames.max())
        span = float(white) - float(black)
        bright = max(np.quantile(np.abs(reference.split(n)[1]), 0.999) for n in samples)
        # An empty foreground stays dark, and is not stretched until its noise shows.
        return cls(sorted(samples), float(black), float(white), float(max(bright, span / 8)))

    def picture(self, values: NDArray[Any]) -> Bytes:
        """Return a frame or a background as 8-bit pixels."""
        return _bytes((values.astype(np.float64) - self.black) / (self.white - self.black))

    def foreground(self, values: NDArray[Any]) -> Bytes:
        """Return a foreground as 8-bit pixels."""
        return _bytes(np.abs(values) / self.foreground_white)

    def film(self, separation: Separation, part: str) -> Iterator[Bytes]:
        """Yield every frame's "background" or "foreground"."""
        for number in range(len(separation.frames)):
            back, fore = separation.split(number)
            yield self.picture(back) if part == "background" else self.foreground(fore)


def _bytes(fractions: NDArray[Any]) -> Bytes:
    pixels: Bytes = np.rint(255 * np.clip(fractions, 0, 1)).astype(np.uint8)
    return pixels


def contact_sheet(analog: Separation, digital: Separation, exposure: Exposure) -> Figure:
    """Set sample frames beside their analog and digital results."""
    kind = device_label(analog.pca.device)
    titles = ("frame", f"{kind} background", f"{kind} foreground", "digital foreground")
    height, width = analog.frames.shape[1:3]
    row_in = 2.2 * min(max(height / width, 0.3), 1.8)
    k, rows = len(analog.pca.components), len(exposure.samples)
    figure = new_figure(f"Background subtraction, k = {k}", 9.4, 0.7 + row_in * rows)
    panels = figure.subplots(rows, len(titles), squeeze=False)
    for row, number in zip(panels, exposure.samples, strict=True):
        back, fore = analog.split(number)
        pictures = (
            exposure.picture(analog.frames[number]),
            exposure.picture(back),
            exposure.foreground(fore),
            exposure.foreground(digital.split(number)[1]),
        )
        for axes, picture in zip(row, pictures, strict=True):
            axes.imshow(picture, "gray", vmin=0, vmax=255)
            axes.set(xticks=[], yticks=[])
        row[0].set_ylabel(f"{number + 1:,}")
    for axes, title in zip(panels[0], titles, strict=True):
        axes.set_title(title, fontsize=10)
    return figure


def write_separation(
    clip: Video, found: PcaComparison, paths: Mapping[str, Path], notes: dict[str, Any]
) -> tuple[Exposure, Figure]:
    """Write both videos, the contact sheet and the components: all of them, or none."""
    analog, digital = (Separation(clip.frames, found.results[k]) for k in ("analog", "digital"))
    exposure = Exposure.of(digital)
    sheet = contact_sheet(analog, digital, exposure)
    with ExitStack() as files, track("Writing videos", 2) as advance:
        scratch = {key: files.enter_context(atomic_path(path)) for key, path in paths.items()}
        analog.pca.save(scratch["pca"], notes=notes)
        sheet.savefig(scratch["contact_sheet"], dpi=DPI)
        for part in ("background", "foreground"):
            encode_video(scratch[part], exposure.film(analog, part), clip.times_s or clip.fps)
            advance(1)
    return exposure, sheet
