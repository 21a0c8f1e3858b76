from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.optimize import nnls

from dwireg_workflows.core.data.image import DWI
from dwireg_workflows.core.evaluation import phantoms
from dwireg_workflows.core.evaluation.metrics import angles, orientational_discrepancy
from dwireg_workflows.core.models.cone import solve_in_cone
from dwireg_workflows.core.models.fod import deconvolve, fit_fod, fit_tissues
from dwireg_workflows.core.models.response import Response, Tissues, by_protocol
from dwireg_workflows.core.sphere import harmonics
from dwireg_workflows.core.sphere.directions import hemisphere
from dwireg_workflows.core.sphere.peaks import sh_peaks
from tests.support import fibre_signal, subject

close = np.testing.assert_allclose
CROSS = np.array([[1.0, 0.3, 0.2], [-0.2, 1, 0.5]])
ONE, THREE = (3000,), (1000, 2000, 3000)
GRID = phantoms.phantom_grid(5)
SLAB = np.abs(GRID.points()[..., 2] - 15) < 8
MASS = np.sqrt(4 * np.pi)


@cache
def clean(shells):
    dwi, mask = phantoms.simulate(phantoms.brain, GRID, phantoms.phantom_gradients(30, shells))
    return dwi, mask, Tissues(dwi, mask).response()


@pytest.mark.parametrize("lmax", [2, 4, 8])
def test_the_cone_solver_meets_the_optimality_conditions(rng, lmax):
    """Karush-Kuhn-Tucker: the gradient is a non-negative sum of the constraints that hold with equality."""
    constraints = harmonics.basis(hemisphere(100), lmax)
    design = harmonics.basis(hemisphere(30), lmax) / (1 + harmonics.degrees(lmax))
    signals = np.vstack([rng.normal(0.3, 1, (20, 30)), np.zeros(30), -np.ones(30)]).astype("f4")
    for signal, found in zip(signals, solve_in_cone(design, 1e-2, constraints, signals), strict=True):
        slacks, gradient = constraints @ found, design.T @ (design @ found - signal) + 1e-2 * found
        assert slacks.min() > -1e-3
        assert nnls(constraints.T * (slacks < 1e-3), gradient, maxiter=10_000)[1] < 1e-3


@pytest.mark.parametrize("shells", [ONE, THREE])
def test_fods_resolve_a_crossing_with_the_data_s_own_response(shells):
    dwi, _, response = clean(shells)
    signals = np.array([fibre_signal(dwi.gradients, CROSS), fibre_signal(dwi.gradients, CROSS[0])])
    fods, _ = deconvolve(signals, dwi.gradients, response, 8)
    assert orientational_discrepancy(sh_peaks(fods[:1]), CROSS[None])[0] < 3
    assert angles(sh_peaks(fods[1:])[0, 0], CROSS[0]) < 2
    close(fods[:, 0] * MASS, 1, atol=0.05)
    amplitudes = fods @ harmonics.basis(hemisphere(1000), 8).T
    assert amplitudes.min() > -0.015 * amplitudes.max()


def test_three_shells_give_the_phantom_s_volume_fractions():
    dwi, mask, response = clean(THREE)
    maps, truth = fit_tissues(dwi, mask, 4, response), phantoms.brain(GRID.points(mask))
    found = maps["fod"].data[mask, 0] * MASS, maps["gm_density"].data[mask], maps["csf_density"].data[mask]
    fractions = sum(share for share, _ in truth.fibres), truth.grey, truth.fluid
    for density, fraction in zip(found, fractions, strict=True):
        assert np.abs(density - fraction).mean() < 0.025


@pytest.mark.parametrize("shells", [ONE, THREE])
def test_nothing_is_negative_whatever_the_signal(rng, shells):
    dwi, _, response = clean(shells)
    signals = rng.normal(0.1, 0.3, (300, dwi.data.shape[3])) * rng.choice([0, 1e-6, 1, 1e3], (300, 1))
    fods, isotropic = deconvolve(signals.astype("f4"), dwi.gradients, response, 8)
    assert isotropic.shape[1] == min(len(shells), 2) and isotropic.min() >= 0 and fods[:, 0].min() >= 0
    amplitudes = fods @ harmonics.basis(hemisphere(200), 8).T
    assert (amplitudes.min(axis=1) >= -0.005 * np.abs(signals).max(axis=1)).all()


def test_fods_ignore_gain_and_bias():
    dwi, mask, _ = subject(1)
    biased = DWI(dwi.data * 3 * np.exp(dwi.grid.points()[..., :1] / 100), dwi.grid, dwi.gradients)
    close(fit_fod(biased, mask, 4).data, fit_fod(dwi, mask, 4).data, atol=0.02)


@pytest.mark.parametrize(("grey", "fluid"), [(0, 0.2), (0.2, 0)])
def test_a_loss_throughout_white_matter_is_not_normalised_away(grey, fluid):
    def diseased(points):
        tissue = phantoms.brain(points)
        white, left = sum(share for share, _ in tissue.fibres), [(0.8 * share, axis) for share, axis in tissue.fibres]
        return phantoms.Tissue(tissue.grey + grey * white, tissue.fluid + fluid * white, left)

    dwi, mask, response = clean(THREE)
    scans = dwi, phantoms.simulate(diseased, GRID, dwi.gradients)[0]
    healthy, ill = (fit_fod(scan, mask, 2, response, SLAB).data[..., 0] for scan in scans)
    white = healthy * MASS > 0.7
    assert ill[white].mean() / healthy[white].mean() == pytest.approx(0.8, abs=0.02)


def test_a_response_whose_tissues_are_too_bright_leaves_no_mark_on_white_matter():
    dwi, mask, own = clean(THREE)
    given = replace(own, isotropic=own.isotropic * [[1.5], [2.5]]).balanced_by(own)
    close(fit_fod(dwi, mask, 2, given, SLAB).data, fit_fod(dwi, mask, 2, own, SLAB).data, atol=1e-3)


def test_responses_are_pooled_by_protocol():
    low, other, high = (
        Response(np.array([0, b]), np.full((2, 5), v), np.ones((1, 2))) for b, v in ((1000, 1), (1005, 3), (3000, 9))
    )
    close([each.fibre.mean() for each in by_protocol([low, other, high])], [2, 9])
    close([each.fibre.mean() for each in by_protocol([low, high], known=[other])], [3, 9])
    (pooled,) = by_protocol([replace(low, isotropic=low.isotropic[:0]), other])  # one scan shows no fluid
    assert pooled.fibre.mean() == 2 and pooled.isotropic.tolist() == [[1, 1]]
