"""The paper's background subtraction, on the Lobby video.

python scripts/paper/video.py DATA_DIR OUT_DIR
"""

import sys
from pathlib import Path

from hwlink.cli import main


def run(data_dir: Path | str, out_dir: Path | str) -> None:
    """Write both videos and the contact sheet to `out_dir`/lobby, and print the errors."""
    video, folder = Path(data_dir, "lobby.mp4"), Path(out_dir, "lobby")
    if status := main(["background", str(video), "-k5", "--device=sim://", f"--out={folder}"]):
        sys.exit(status)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    run(sys.argv[1], sys.argv[2])
