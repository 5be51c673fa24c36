import dataclasses
import json

import click
import numpy as np
import pytest

import hwlink
from hwlink import Ledger
from hwlink.cli.common import task_options
from hwlink.cost import project
from hwlink.reports.outcome import Outcome

ROWS = np.random.default_rng(0).normal(size=(192, 8))
TILE_RUN = Ledger(
    products=1000, chip_time_ns=100_000, digital_cells=1000 * 2048**2, digital_flops=2000 * 2048**2
)


def test_a_tile_that_only_multiplies_wins():
    found = project(TILE_RUN, (2048, 2048))
    assert dataclasses.astuple(found.analog.time_us) == pytest.approx((110, 140))
    assert dataclasses.astuple(found.analog.energy_uj) == pytest.approx((203, 530))
    assert found.digital.time_us.high == pytest.approx(1000 * 250 / 64)  # by bytes moved
    assert found.digital.energy_uj.high == pytest.approx(1000 * 12000 / 64)
    assert found.digital.time_us.low == pytest.approx(2000 * 2048**2 / 1e7)  # at peak
    assert found.verdict.count("wins") == 2


def test_the_hosts_arithmetic_can_take_the_win_away():
    found = project(TILE_RUN + Ledger(host_flops=2 * TILE_RUN.digital_flops), (2048, 2048))
    assert found.host.time_us.high == pytest.approx(2 * found.digital.time_us.high)
    assert found.time_gain.high < 0.5
    assert found.verdict.count("loses") == 2 and "host alone" in found.verdict


def test_the_boards_additions_are_charged_to_the_array():
    without = project(TILE_RUN, (2048, 2048))
    found = project(TILE_RUN + Ledger(board_additions=1000 * 2048), (2048, 2048))
    assert dataclasses.astuple(found.array.time_us) == pytest.approx((110 + 5, 140 + 20))
    assert dataclasses.astuple(found.array.energy_uj) == pytest.approx((203 + 1, 530 + 10))
    assert found.host == without.host and found.time_gain.low < without.time_gain.low
    assert "2,048,000 additions" in " ".join(found.assumptions)
    assert "additions" not in " ".join(without.assumptions)


def test_a_ledger_prints_only_what_was_spent():
    ledger = Ledger(updates=12_345, host_flops=7)
    assert repr(ledger) == "Ledger(updates=12_345, host_flops=7)"
    assert repr(Ledger()) == "Ledger()"


def test_a_range_that_straddles_is_called_neither():
    found = project(TILE_RUN + Ledger(chip_time_ns=2_000_000), (2048, 2048))
    assert found.time_gain.low < 1 < found.time_gain.high
    assert "may win or lose on time" in found.verdict


def test_draining_often_costs_more_and_loses():
    often, seldom = (
        project(hwlink.sketch(ROWS, 20, drain_every=rows, details=True).ledger, (100, 100))
        for rows in (8, 96)
    )
    assert often.digital == seldom.digital
    assert often.array.time_us.low > seldom.array.time_us.high
    assert often.array.energy_uj.low > seldom.array.energy_uj.low
    assert "loses on time" in often.verdict
    assert any("no energy for a 100x100" in each for each in often.assumptions)


def test_digital_has_the_same_baseline_and_no_analog():
    digital, analog = (
        project(hwlink.sketch(ROWS, 20, device=url, details=True).ledger, (100, 100))
        for url in ("digital://", "sim://")
    )
    assert digital.digital == analog.digital
    assert digital.analog is digital.time_gain is None


def test_ledgers_with_no_useful_work():
    assert project(Ledger(), (8, 8)).digital.time_us.high == 0
    assert "for nothing" in project(Ledger(resets=1), (8, 8)).verdict


@pytest.mark.parametrize(
    ("ledger", "shape"),
    [({}, (8, 8)), (Ledger(updates=-1), (8, 8)), (Ledger(), 8), (Ledger(), (0, 8))],
)
def test_bad_arguments(ledger, shape):
    with pytest.raises(hwlink.InputError):
        project(ledger, shape)


@click.command()
@task_options
def fit(task):
    with task.connect() as chip:
        found = hwlink.lstsq(ROWS[:, 1:], ROWS[:, 0], device=chip, refine=True)
        task.finish(chip, Outcome("Fit", {}), ledger=found.ledger)
    return found.ledger


@pytest.mark.parametrize("url", ["sim://", "digital://"])
def test_a_task_ends_with_its_projection(url, tmp_path, capsys):
    report = tmp_path / "report.html"
    ledger = fit.main(["--device", url, "--json", "--report", str(report)], standalone_mode=False)
    data = json.loads(capsys.readouterr().out)
    assert data["ledger"] == ledger.as_dict()
    assert data["projection"] == project(ledger, (100, 100)).as_dict()
    assert data["projection"]["measured"] is False
    assert "None was measured" in report.read_text()

    fit.main(["--device", url], standalone_mode=False)
    text = capsys.readouterr().out
    assert "not measured" in text and len(text.splitlines()) <= 8
    assert ("Analog loses" in text) == (url == "sim://")
