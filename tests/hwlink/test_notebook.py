"""hwlink in a real Jupyter kernel."""

import sys
from pathlib import Path

import pytest
from jupyter_client import KernelManager
from jupyter_client.kernelspec import KernelSpec

from sim_backend import Emulator, load_profile
from sim_backend.board import serve


@pytest.fixture(scope="module")
def cell(tmp_path_factory):
    """Run a cell, and return its outputs as (kind, text)."""
    folder = tmp_path_factory.mktemp("kernel")
    manager = KernelManager(connection_file=str(folder / "kernel.json"), ip="127.0.0.1")
    command = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    manager._kernel_spec = KernelSpec(argv=command)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("IPYTHONDIR", str(folder))
        manager.start_kernel(cwd=str(Path(__file__).parents[2]))
    client = manager.client()

    def run(code):
        outputs = []

        def keep(message):
            content = message["content"]
            text = content.get("data", {}).get("text/plain", content.get("text"))
            if (text := content.get("evalue", text)) is not None:
                outputs.append((message["msg_type"], text))

        client.execute_interactive(code, output_hook=keep, timeout=120)
        return outputs

    try:
        client.start_channels()
        client.wait_for_ready(120)
        assert run("import time, numpy as np, hwlink") == []
        yield run
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)


@pytest.fixture
def board():
    with serve(Emulator(load_profile("capacitor").replace(arrays=[(8, 8)]))) as url:
        yield url


def test_a_connect_cell_can_be_run_again(cell, board):
    connect = f"chip = hwlink.connect({board!r})"
    assert cell(connect) == cell("old = chip") == cell(connect) == cell("chip.reset()") == []
    ((kind, text),) = cell("old.reset()")
    assert kind == "error" and "taken over" in text


def test_a_long_call_shows_progress_and_a_short_one_nothing(cell):
    slow = """
def blocks():
    for _ in range(4):
        time.sleep(0.3)
        yield np.ones((5000, 2))
_ = hwlink.sketch(blocks(), 4, device="digital://")"""
    kinds, texts = zip(*cell(slow), strict=True)
    assert kinds[0] == "display_data" and set(kinds[1:]) == {"update_display_data"}
    assert texts[1].startswith("Sketching rows") and texts[-1] == ""
    assert cell("_ = hwlink.sketch(np.eye(3), 4, device='digital://')") == []


def test_a_call_that_waits_for_a_slow_link_shows_progress(cell):
    emulator = Emulator(load_profile("capacitor").replace(arrays=[(8, 8)]))
    with serve(emulator, latency_ms=300) as url:
        outputs = cell(f"with hwlink.connect({url!r}) as slow: slow.read_matrix()")
    assert outputs[0] == ("display_data", "Reading the matrix")


def test_results_have_short_reprs(cell, board):
    cell(f"""
from hwlink.selftest import run_selftest
chip, A = hwlink.connect({board!r}), np.random.default_rng(0).normal(size=(200, 4))""")
    for code in (
        "chip",
        "chip.write_matrix(np.eye(8) / 4, tolerance=0.1)",
        "hwlink.lstsq(A[:, 1:], A[:, 0], device='digital://')",
        "hwlink.classify(A, A[:, 0] > 0, device='digital://')",
        "run_selftest(chip, effects=False)",
        "hwlink.pca(A, 2, device='digital://')",
        "hwlink.solve(np.eye(4) + 0.1, np.ones(4), device='digital://')",
        "hwlink.calibration.calibrate(chip.backend, repeats=2)",
    ):
        kind, text = cell(code)[-1]
        assert kind == "execute_result" and len(text) < 300 and "object at" not in text, text
