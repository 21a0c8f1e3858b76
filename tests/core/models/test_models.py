import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel

from dwireg_workflows.core.data.gradients import Gradients
from dwireg_workflows.core.data.grid import Grid
from dwireg_workflows.core.data.image import DWI
from dwireg_workflows.core.evaluation import phantoms
from dwireg_workflows.core.evaluation.metrics import orientational_discrepancy
from dwireg_workflows.core.imaging.masking import brain_mask
from dwireg_workflows.core.models import tensor
from dwireg_workflows.core.models.fbf import FBFSettings, decompose
from dwireg_workflows.core.models.fbf_peaks import fbf_odf, fbf_peaks
from dwireg_workflows.core.reorient.watson import recompose
from dwireg_workflows.core.sphere.directions import hemisphere
from tests.support import fibre_signal, subject

close = np.testing.assert_allclose
SIXTY = phantoms.phantom_gradients(60, (3000,))
CROSS = np.array([[1.0, 0.3, 0.2], [-0.2, 1, 0.5]])


def decomposed(signals, gradients):
    data = np.atleast_2d(signals)[:, None, None]
    dwi = DWI(data, Grid(data.shape, np.eye(4)), gradients)
    return decompose(dwi, np.ones(data.shape[:3], bool), FBFSettings(axial_diffusivity=1.4e-3))


def test_tensor_fit_matches_dipy():
    dwi, mask, _ = subject(1)
    signals = dwi.data[mask][::20]
    model = TensorModel(gradient_table(dwi.gradients.bvalues, bvecs=dwi.gradients.directions), fit_method="WLS")
    theirs, ours = model.fit(signals), tensor.fit_signals(signals, dwi.gradients)
    close(tensor.to_matrices(ours), theirs.quadratic_form, atol=2e-6)
    close(tensor.fractional_anisotropy(ours), theirs.fa, atol=2e-3)
    close(tensor.mean_diffusivity(ours), theirs.md, rtol=2e-3)


def test_tensors_are_positive_definite_for_any_signal(rng):
    signals = rng.normal(size=(300, 62)) * rng.choice([0, 1e-6, 1, 1e6], (300, 1))
    assert np.linalg.eigvalsh(tensor.to_matrices(tensor.fit_signals(signals, SIXTY))).min() > 0


def test_colours_follow_world_axes():
    colours = tensor.colour_fa(tensor.fit_signals(np.array([fibre_signal(SIXTY, axis) for axis in np.eye(3)]), SIXTY))
    close(colours, 0.799 * np.eye(3), atol=1e-3)


def test_jittered_shells_are_grouped():
    bvalues = np.array([5, 995, 2010, 1005, 50, 1990, 3000.0])
    assert [list(shell.volumes) for shell in Gradients(bvalues, np.ones((7, 3))).shells()] == [[1, 3], [2, 5], [6]]


@pytest.mark.parametrize("shear", [0.0, 0.3, 0.9])
def test_watson_reorientation_follows_a_shear(shear):
    forward = np.array([[1, shear, 0], [0, 1, 0], [0, 0, 1]])
    parts, truth = decomposed(fibre_signal(SIXTY, CROSS), SIXTY), CROSS @ forward.T
    turned = recompose(parts, np.linalg.inv(forward)[None], SIXTY, same_volumes=True)
    close(turned[0], fibre_signal(SIXTY, truth), atol=0.012)
    expected = fbf_peaks(decomposed(fibre_signal(SIXTY, truth), SIXTY))
    assert orientational_discrepancy(fbf_peaks(decomposed(turned, SIXTY)), expected)[0] < 2
    assert orientational_discrepancy(fbf_peaks(parts), CROSS[None])[0] < 4


def test_recomposition_is_the_plain_sum_of_turned_atoms(rng):
    parts, jacobian = decomposed(fibre_signal(SIXTY, CROSS), SIXTY), np.eye(3) + 0.2 * rng.normal(size=(3, 3))
    (shell,) = parts.shells
    axes = parts.axes[shell.atoms - 1] @ np.linalg.inv(jacobian).T
    cosines = axes @ SIXTY.directions[2:].T / np.linalg.norm(axes, axis=1, keepdims=True) * (shell.atoms > 0)[:, None]
    close(
        recompose(parts, jacobian[None], SIXTY, keep_residual=False)[0, 2:],
        shell.weights @ np.exp(shell.kappa * cosines**2),
        rtol=1e-4,
    )


def test_isotropy_is_kept_exactly():
    parts = decomposed(np.exp(-SIXTY.bvalues * 1e-3).astype("f4"), SIXTY)
    assert list(parts.shells[0].atoms) == [0]
    close(recompose(parts, np.array([[[1, 0.9, 0], [0, 1, 0], [0, 0, 1]]]), SIXTY)[0, 2:], np.exp(-3), rtol=1e-5)
    assert np.ptp(fbf_odf(parts, hemisphere(50))) == 0
    assert not fbf_peaks(parts).any()


def test_recomposition_on_other_directions_and_shells():
    source, target = phantoms.phantom_gradients(40, (1000, 2000)), phantoms.phantom_gradients(17, (500, 1500, 2000), 1)
    found = recompose(decomposed(fibre_signal(source, CROSS[0]), source), np.eye(3)[None], target)
    close(found[0], fibre_signal(target, CROSS[0]), atol=0.015)


def test_brain_mask_under_strong_bias():
    dwi, mask, _ = subject(1, 4.0)
    biased = DWI(dwi.data * np.exp(dwi.grid.points()[..., 1:2] / 100), dwi.grid, dwi.gradients)
    found = brain_mask(biased)
    assert 2 * (found & mask).sum() / (found.sum() + mask.sum()) > 0.95
