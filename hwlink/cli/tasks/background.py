"""`hwlink background`."""

from pathlib import Path

import click

from hwlink.algorithms.pca.centring import Centred
from hwlink.algorithms.pca.exact import compare
from hwlink.algorithms.pca.subspace import PcaSettings
from hwlink.cli.common import Task, task_options
from hwlink.cli.device import is_dry_run
from hwlink.cli.tasks.pca import chosen_k, k_option, note_passes, passes_option, size_option
from hwlink.files.video import read_video
from hwlink.reports.outcome import Outcome
from hwlink.reports.pca import comparison_data, comparison_grids, method_notes, spectrum_figure
from hwlink_base.atomic import check_writable, os_errors
from hwlink_base.errors import InputError
from hwlink_base.extras import import_extra

OUTPUTS = {
    "background": "background.mp4",
    "foreground": "foreground.mp4",
    "contact_sheet": "contact-sheet.png",
    "pca": "pca.npz",
}


@click.command("background")
@click.argument("video")
@k_option
@click.option(
    "--out",
    metavar="DIR",
    required=True,
    help="The folder for both videos, a contact sheet and the components.",
)
@click.option("--shrink", type=int, default=1, metavar="N", help="Average blocks of N x N pixels.")
@click.option("--frames", type=int, metavar="N", help="Use only the first N frames.")
@click.option("--grey", is_flag=True, help="Drop the colour, and two thirds of the work.")
@size_option
@passes_option
@task_options
def command(
    video: str,
    k: int | None,
    out: str,
    shrink: int,
    frames: int | None,
    grey: bool,
    size: int | None,
    passes: int | None,
    task: Task,
) -> None:
    """Split VIDEO into background and foreground. It may be a folder of frames, or an .npy."""
    import_extra("av", "video")  # the outputs need it, whatever the input is
    paths = {key: Path(out, name) for key, name in OUTPUTS.items()}
    if Path(video).resolve() in (path.resolve() for path in (Path(out), *paths.values())):
        raise InputError(f"--out {out} would write over the input, or into it; give another folder")
    clip = read_video(video, shrink=shrink, frames=frames, grey=grey)
    pixels = clip.frames.reshape(len(clip.frames), -1)
    k = chosen_k(k, len(pixels) - 1, pixels.shape[1])
    settings = PcaSettings.checked(pixels.shape, k, task.seed, size, passes)
    if (pixels == pixels[0]).all():
        raise InputError(f"every frame of {video} is the same; give a video in which things change")
    with task.connect() as chip:
        _prepare(Path(out), list(paths.values()))
        comparison = compare(chip, Centred.of(pixels), settings)
    title = f"Background of {video}"
    if is_dry_run():  # a model's videos must never lie in the folder
        task.finish(chip, Outcome(title, {}, [], [], list))
        return
    note_passes(comparison.results["analog"])

    from hwlink.reports.background import write_separation

    facts = {"source": video, "shape": list(clip.frames.shape), "fps": float(clip.fps)}
    kept = {"run": task.provenance(chip), "video": facts}
    exposure, sheet = write_separation(clip, comparison, paths, kept)
    data = {
        **comparison_data(comparison),
        "video": {**facts, "notes": clip.notes},
        "foreground_white": exposure.foreground_white,
        "files": {key: str(path) for key, path in paths.items()},
    }
    notes = [
        *method_notes(comparison.results["analog"]),
        *clip.notes,
        f"Wrote {', '.join(OUTPUTS.values())} in {out}.",
        f"The foreground is |frame - background|, white from {exposure.foreground_white:.3g} up.",
    ]
    grids = comparison_grids(comparison)
    task.finish(
        chip, Outcome(title, data, grids, notes, lambda: [sheet, spectrum_figure(comparison)])
    )


def _prepare(folder: Path, paths: list[Path]) -> None:
    """Refuse a destination before the chip time is spent."""
    with os_errors(f"make the folder {folder}", "choose another"):
        folder.mkdir(parents=True, exist_ok=True)
    for path in paths:
        check_writable(path)
