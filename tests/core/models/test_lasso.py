import numpy as np
import pytest
from scipy.optimize import nnls

from dwireg_workflows.core.models.lasso import solve_lasso
from dwireg_workflows.core.sphere.directions import hemisphere


def solved(design, signals, *arguments):
    counts, atoms, values = solve_lasso(design, signals, *arguments)
    weights = np.zeros((len(signals), design.shape[1]))
    np.add.at(weights, (np.repeat(np.arange(len(signals)), counts), atoms), values)
    return weights


@pytest.mark.parametrize("seed", range(12))
def test_the_optimality_conditions_hold(seed):
    rng = np.random.default_rng(seed)
    rows, columns, penalty = rng.integers(4, 40), rng.integers(3, 200), rng.choice([0, 0.01, 0.3, 3])
    design = rng.random((rows, columns)) if seed % 2 else np.exp(-3 * rng.random((rows, columns)) ** 2)
    design[:, 1] = design[:, 0]
    signals = rng.normal(1, 1, (20, rows))
    weights = solved(design, signals, penalty)
    slope = 2 * (weights @ design.T - signals) @ design + penalty
    assert weights.min() >= 0 and slope.min() > -1e-3
    np.testing.assert_allclose(slope[weights > 0], 0, atol=1e-3)
    if penalty == 0:
        assert np.linalg.norm(design @ weights[0] - signals[0]) < nnls(design, signals[0])[1] + 1e-3


@pytest.mark.parametrize("penalty", [0, 0.1])
@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize(("directions", "kappa"), [(6, -1.5), (60, -0.1), (60, -1.5), (90, -15)])
def test_with_slack_fibres_that_are_much_alike_are_fitted_as_well(rng, directions, kappa, noise, penalty):
    design = np.exp(kappa * (hemisphere(directions) @ hemisphere(501).T) ** 2)
    design /= np.linalg.norm(design, axis=0)
    signals = 4 * design.T[rng.integers(501, size=(100, 2))].sum(axis=1) + rng.normal(0, noise, (100, directions))
    weights = solved(design, signals, penalty, 0.03)
    residuals = signals - weights @ design.T
    allowed = 0.03 * np.sqrt(np.square(residuals).mean(axis=1, keepdims=True))
    assert weights.min() >= 0 and (residuals @ design - penalty / 2 < allowed + 3e-4).all()


def test_empty_signals_get_no_weights():
    assert not solve_lasso(np.eye(3), np.array([[0, 0, 0], [-1, -2, 0], [np.nan, 0, 0]]), 0.0)[0].any()
