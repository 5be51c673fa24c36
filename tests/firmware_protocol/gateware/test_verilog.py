"""`hwlink gateware`."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
from amaranth import Fragment

from firmware_protocol import BoardInfo
from firmware_protocol.gateware import Board
from firmware_protocol.gateware.port import array_port
from firmware_protocol.messages import Info, to_frame
from hwlink.cli import main
from sim_backend import load_profile, save_profile
from sim_backend.cosim.ft232h import ChipPins, FpgaPins

MANUAL = Path(__file__).parents[3] / "docs" / "gateware.md"


@pytest.fixture
def design_for(mocker, tmp_path):
    writer = mocker.patch("firmware_protocol.gateware.to_verilog", return_value="")

    def run(*flags):
        assert main(["gateware", "--out", str(tmp_path / "board.v"), *flags]) == 0
        return writer.call_args.args[0]

    return run


@pytest.mark.long
@pytest.mark.oldest
def test_it_writes_verilog_with_no_system_tools(tmp_path, monkeypatch, design_for, mocker):
    design = design_for("--chip-id", "wafer 3, die 7")
    mocker.stopall()
    monkeypatch.setenv("PATH", "")
    assert main(["gateware", "--out", str(tmp_path / "b.v"), "--chip-id", "wafer 3, die 7"]) == 0
    text = (tmp_path / "b.v").read_text()

    pins = re.findall(r"\w+", re.search(r"module hwlink_board\(([^)]*)\)", text)[1])
    port = [f"chip_{name}" for name in array_port(design).members]
    assert sorted(pins) == sorted(["clk", "rst", "uart_rx", "uart_tx", "busy", *port])
    assert [pin for pin in pins if f"`{pin}`" not in MANUAL.read_text("utf-8")] == []
    stated = bytes.fromhex("".join(re.findall(r"info\[\d+\] = 8'h(..);", text)))
    assert stated == to_frame(Info(design.info, 0), 0, 0).payload
    assert len(text) < 500_000
    assert str(Path(__file__).parents[3]) not in text


def test_the_fifo_takes_the_place_of_the_uart(design_for):
    board = Board(design_for("--front-end", "fifo"))
    Fragment.get(board, platform=None)
    pins = {"_".join(path) for path, _, _ in board.signature.flatten(board)}
    wire = {pin for pin in pins if not pin.startswith("chip_")} - {"busy"}
    assert wire == {f"fifo_{name}" for name in (*FpgaPins._fields, *ChipPins._fields)}
    assert [pin for pin in wire if f"`{pin}`" not in MANUAL.read_text("utf-8")] == []


def test_the_defaults(design_for):
    design = design_for()
    assert (design.clock_hz, design.baud, design.cycles_per_bit) == (50_000_000, 921_600, 54)
    assert (design.info.arrays, design.info.simulated) == (((100, 100),), False)
    for name in ("memory_bytes", "result_codes", "window_bytes", "max_frame_bytes"):
        assert getattr(design.info, name) == getattr(BoardInfo, name)


def test_the_flags(design_for):
    design = design_for(
        *("--array", "529x100", "--array", "100 X 10", "--default-array", "1", "--simulated"),
        *("--clock-mhz", "25", "--baud", "115200", "--memory-bytes", "4000"),
        *("--result-codes", "999", "--window-bytes", "512", "--chip-id", "Zürich 2"),
    )
    info = design.info
    assert (design.clock_hz, design.baud) == (25_000_000, 115_200)
    assert (info.arrays, info.default_array, info.simulated) == (((529, 100), (100, 10)), 1, True)
    assert (info.memory_bytes, info.result_codes, info.chip_id) == (4000, 999, "Zürich 2")
    assert (info.window_bytes, info.max_frame_bytes) == (512, 512)


def test_a_profile_gives_what_no_flag_does(design_for, tmp_path):
    profile = load_profile("capacitor").replace(adc_bits=12, chip_id="ours", dead_rows=[50])
    save_profile(profile, path := tmp_path / "chip.toml")
    info = design_for("--profile", str(path)).info
    assert (info.adc_bits, info.chip_id, info.arrays) == (12, "ours", profile.arrays)
    assert design_for("--profile", str(path), "--array", "4x4").info.arrays == ((4, 4),)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--array 100", "write e.g. 100x100"),
        ("--array 0x5", "from 1 to 8192"),
        ("--default-array 1", "default_array"),
        ("--clock-mhz nan", "--clock-mhz"),
        ("--clock-mhz 2", "too slow for 921600 baud"),
        ("--clock-mhz 5", "over 2% from 921600"),
        ("--front-end fifo --baud 921600", "a FIFO has no baud rate"),
        ("--baud 300", "at least 1000"),
        ("--memory-bytes 10", "memory_bytes"),
        ("--memory-bytes 1000000000", "memory_bytes"),
        ("--window-bytes 10", "window_bytes"),
        (f"--chip-id {'x' * 65}", "1 to 64 bytes"),
        ("--profile nothing", "no profile"),
    ],
)
def test_a_mistake_costs_one_line_and_no_file(flags, cause, tmp_path, capsys):
    assert main(["gateware", "--out", str(tmp_path / "board.v"), *flags.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert list(tmp_path.iterdir()) == []


def test_only_the_gateware_needs_amaranth(tmp_path):
    script = """
import sys
sys.modules["amaranth"] = None
import firmware_protocol, sim_backend, sim_backend.board
from hwlink.cli import main
assert main(["gateware", "--help"]) == 0
sys.exit(main(["gateware", "--out", sys.argv[1]]))
"""
    command = [sys.executable, "-c", script, tmp_path / "board.v"]
    done = subprocess.run(command, capture_output=True, text=True)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 1
    assert 'pip install ".[gateware]"' in line
