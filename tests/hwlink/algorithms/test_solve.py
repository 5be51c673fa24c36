import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import hwlink
from scripts.benchmarks.solve import grid_problem

SMALL = "sim://?arrays=[[25,25]]&threads=1"
POISSON = grid_problem(5, 0)


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def residual(A, x, b):
    return np.linalg.norm(b - A @ x) / np.linalg.norm(b)


@pytest.mark.parametrize("peclet", [0, 0.5])
def test_100_unknowns_take_at_most_15_iterations(peclet):
    A, b = grid_problem(10, peclet), normal(100)
    found = hwlink.solve(A, b, device="sim://?threads=1")
    assert residual(A, found.x, b) == pytest.approx(found.residual, rel=1e-3)
    assert found.residual < 1e-10 and found.converged and found.helped
    assert found.digital_iterations == 1 < found.iterations <= 15 < found.plain_iterations
    assert found.ledger.products > found.iterations and found.ledger.host_flops > 2 * 100**3
    assert len(repr(found)) < 80


@pytest.mark.parametrize("device", ["digital://", SMALL])
def test_inverting_the_blocks_is_charged_to_the_host(device):
    A, b = grid_problem(6, 0), normal(36)
    blocks = [A[lines, lines].toarray() for lines in (slice(18), slice(18, 36))]
    M = sparse.block_diag([np.linalg.inv(block) for block in blocks])
    built = hwlink.solve(A, b, block_size=18, device=device).ledger
    given = hwlink.solve(A, b, M=M, device=device).ledger
    assert built.host_flops - given.host_flops == 2 * len(blocks) * 18**3
    assert built.digital_flops - given.digital_flops == 2 * len(blocks) * 18**3


@pytest.mark.parametrize("profile", ["capacitor", "rough"])
def test_many_blocks_take_at_most_half_more_iterations_than_in_digital(profile):
    A, b = grid_problem(10, 0.3), normal(100)
    found = hwlink.solve(A, b, device=f"{SMALL}&profile={profile}")
    assert residual(A, found.x, b) < 1e-10 and found.tiles.tiles == 4
    assert found.iterations <= 1.5 * found.digital_iterations


@pytest.mark.parametrize("form", [np.asarray, sparse.coo_matrix])
def test_a_users_preconditioner_is_used(form):
    b, M = normal(25, 1), np.linalg.inv(grid_problem(5, 0.1).toarray())
    found = hwlink.solve(form(POISSON.toarray()), b, M=form(1e-9 * M), device=SMALL)
    assert found.x.shape == (25, 1) and residual(POISSON, found.x, b) < 1e-10
    assert found.digital_iterations > 1 and found.settings["block_size"] is None


def test_units_do_not_matter():
    units, x = sparse.diags_array(np.logspace(-100, 100, 25)), normal(25)
    A = grid_problem(5, 0.4)
    for scaled, true in ((units @ A, x), (A @ units, x / units.diagonal())):
        found = hwlink.solve(scaled, scaled @ true, device=SMALL)
        assert found.converged and found.iterations <= 15


def test_an_ill_conditioned_system_gets_smaller_blocks():
    A = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(100, 100))
    found = hwlink.solve(A, normal(100), device="digital://")
    assert found.converged and found.settings["block_size"] < 25


def test_it_says_when_the_array_did_not_help():
    with pytest.warns(hwlink.HwlinkWarning, match="array did not help"):
        found = hwlink.solve(np.eye(20) + 1e-4 * normal(20, 20), normal(20), device=SMALL)
    assert found.converged and not found.helped


@pytest.mark.parametrize(
    ("A", "options"), [(POISSON, {"max_iterations": 3}), (np.ones((25, 25)), {"M": np.eye(25)})]
)
def test_no_convergence_is_never_quiet(A, options):
    with pytest.warns(hwlink.HwlinkWarning, match="did not converge"):
        found = hwlink.solve(A, normal(25), device=SMALL, **options)
    assert not found.converged and "not converged" in repr(found)
    assert found.residual == pytest.approx(residual(A, found.x, normal(25)))


def test_blocks_without_an_inverse_are_told_of():
    with pytest.warns(hwlink.HwlinkWarning, match="2 of the diagonal blocks"):
        found = hwlink.solve(np.eye(8)[::-1], np.arange(8), device="digital://", block_size=4)
    np.testing.assert_allclose(found.x, np.arange(8)[::-1], atol=1e-9)


def test_a_dead_array_gives_an_error():
    with pytest.raises(hwlink.DeviceError):
        hwlink.solve(POISSON, normal(25), device=f"{SMALL}&stuck_fraction=1")


def test_a_right_hand_side_of_zeros_needs_no_array():
    found = hwlink.solve(POISSON, np.zeros(25), device=SMALL)
    assert found.converged and not found.x.any() and found.ledger.programs == 0


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"A": np.ones((25, 3))}, "square"),
        ({"A": POISSON * np.nan}, "NaN at index"),
        ({"A": POISSON * 1j}, "real numbers"),
        ({"A": sparse.diags_array(np.arange(25.0))}, "row 0, counted from 0, is all zeros"),
        ({"A": aslinearoperator(POISSON)}, "not an operator"),
        ({"b": np.ones(24)}, "b must have shape"),
        ({"b": np.ones((25, 2))}, "one right-hand side"),
        ({"M": np.eye(3)}, "has shape"),
        ({"M": np.zeros((25, 25))}, "all zeros"),
        ({"M": np.eye(25), "block_size": 5}, "omit"),
        ({"block_size": 0}, "block_size"),
        ({"rtol": 0}, "rtol"),
        ({"max_iterations": 0}, "max_iterations"),
        ({"product_tolerance": 3}, "product_tolerance"),
    ],
)
def test_bad_input_costs_no_chip_time(changes, cause):
    chip = hwlink.connect(SMALL)
    with pytest.raises(hwlink.InputError, match=cause):
        hwlink.solve(**{"A": POISSON, "b": np.ones(25), **changes}, device=chip)
    assert chip.ledger.programs == 0
