import numpy as np
import pytest

CERTIFIED_LONGLEY = [
    -3482258.63459582, 15.0618722713733, -0.358191792925910e-01, -2.02022980381683,
    -1.03322686717359, -0.511041056535807e-01, 1829.15146461355,
]  # fmt: skip


@pytest.fixture
def over_seeds(run_json, data_dir):
    def over_seeds(count, command, name, *flags):
        devices = (("--seed", seed, "--device", f"sim://?seed={seed}") for seed in range(count))
        return [run_json(command, data_dir / name, *flags, *device) for device in devices]

    return over_seeds


def mean_gap(results, other):
    return abs(np.mean([each["accuracy"]["analog"] - each["accuracy"][other] for each in results]))


@pytest.mark.long
def test_banknote(over_seeds):
    results = over_seeds(10, "classify", "data_banknote_authentication.txt")
    assert mean_gap(results, "digital_sketch") <= 0.01
    assert min(each["accuracy"]["analog"] for each in results) > 0.94


@pytest.mark.long
def test_wdbc(over_seeds):
    assert (
        mean_gap(over_seeds(5, "classify", "wdbc.data", "--label", 2, "--ignore", 1), "exact")
        <= 0.02
    )


def test_penguins_have_three_classes(over_seeds):
    (result,) = over_seeds(1, "classify", "penguins.csv", "--label", "species")
    assert len(result["classes"]) == 3 and result["accuracy"]["analog"] > 0.95
    assert result["table"]["rows_left_out"] == [4, 272]


@pytest.mark.parametrize(
    "name",
    [
        "winequality-red.csv",
        pytest.param("Folds5x2_pp.xlsx", marks=pytest.mark.long),
        pytest.param("housing.csv", marks=pytest.mark.long),
    ],
)
def test_residuals(over_seeds, name):
    residuals = [each["residual"] for each in over_seeds(5, "lstsq", name)]
    assert 1 <= np.mean([each["analog"] / each["exact"] for each in residuals]) <= 1.06


def test_longley_to_nists_digits(over_seeds):
    for result in over_seeds(5, "lstsq", "Longley.dat", "--target", "y", "--refine"):
        found = [result["intercept"], *result["coefficients"]]
        assert found == pytest.approx(CERTIFIED_LONGLEY, rel=1e-8)
