"""Make every plot and table of the paper that hwlink reproduces, on the emulator.

python scripts/paper/reproduce.py OUT_FOLDER [DATA_FOLDER]

The video and the genetics table need DATA_FOLDER, with lobby.mp4 and the hapmap3 files.
"""

import subprocess
import sys
from pathlib import Path


def main(out_dir: str, data_dir: str | None = None) -> None:
    Path(out_dir).mkdir(parents=True, exist_ok=True)
    here = Path(__file__).parent
    steps: list[list[str | Path]] = [
        ["-m", "hwlink", "demo", "--device=sim://", f"--out={Path(out_dir, 'experiment.csv')}"],
        [here / "experiment.py", out_dir],
        ["-m", "hwlink", "cost"],
    ]
    steps += [[here / name, out_dir] for name in ("cost.py", "residuals.py", "claim.py")]
    if data_dir:
        steps += [[here / name, data_dir, out_dir] for name in ("video.py", "genetics.py")]
    for step in steps:
        if status := subprocess.run([sys.executable, *step]).returncode:
            sys.exit(status)
    if not data_dir:
        print("Left out the video and the genetics table, which need DATA_FOLDER.")


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3) or sys.argv[1].startswith("-"):
        sys.exit(__doc__)
    main(*sys.argv[1:])
