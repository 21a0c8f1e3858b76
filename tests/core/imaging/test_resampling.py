import numpy as np
import pytest

from dwireg_workflows._compute.threads import use_threads
from dwireg_workflows.core.data.grid import move
from dwireg_workflows.core.data.image import DWI, Image
from dwireg_workflows.core.evaluation import phantoms
from dwireg_workflows.core.evaluation.metrics import angles, inverse_error
from dwireg_workflows.core.evaluation.warps import random_warp
from dwireg_workflows.core.imaging.dwi_resampling import resample_dwi, stream_dwi
from dwireg_workflows.core.imaging.resampling import Resampler
from dwireg_workflows.core.models import tensor
from dwireg_workflows.core.models.fbf import FBFSettings
from dwireg_workflows.core.reorient import in_place
from dwireg_workflows.core.reorient.point_spread import apodisation
from dwireg_workflows.core.sphere import harmonics
from dwireg_workflows.core.sphere.peaks import sh_peaks
from dwireg_workflows.core.transforms.base import Affine, Chain
from dwireg_workflows.core.transforms.field import DisplacementField
from dwireg_workflows.core.transforms.jacobian import determinants, without_folds
from dwireg_workflows.io.conventions.dwi import save_dwi
from tests.support import fibre_signal, oblique_grid, pose, subject, voxels

close = np.testing.assert_allclose
AXIS = np.array([2.0, 3, 6]) / 7
GRID, TABLE, MIDDLE = oblique_grid(), phantoms.phantom_gradients(), (6, 6, 5)


def everywhere(values):
    return np.tile(np.asarray(values, "f4"), (*GRID.shape, 1))


def direction_after(kind, transform):
    target = oblique_grid(handedness=-1)
    if kind == "dwi":
        dwi = DWI(everywhere(fibre_signal(TABLE, AXIS)), GRID, TABLE)
        moved = resample_dwi(dwi, np.ones(GRID.shape, bool), transform, target, TABLE)
        return tensor.principal_directions(tensor.fit_signals(moved.data[MIDDLE][None], moved.gradients))[0]
    values = {
        "tensor": tensor.from_matrices(1e-3 * (0.3 * np.eye(3) + np.outer(AXIS, AXIS))),
        "fod": harmonics.basis(AXIS, 8) * apodisation(8),
        "peaks": AXIS,
    }[kind]
    moved = Resampler(transform, target)(Image(everywhere(values), GRID, kind)).data[MIDDLE][None]
    return {"tensor": tensor.principal_directions, "peaks": np.copy}.get(kind, lambda sh: sh_peaks(sh)[:, 0])(moved)[0]


@pytest.mark.parametrize("kind", ["tensor", "fod", "peaks", "dwi"])
@pytest.mark.parametrize("matrix", [*map(pose, 45 * np.eye(3)), np.eye(4) + 0.4 * np.eye(4, k=1) * [1, 1, 1, 0]])
def test_fibres_follow_the_tissue(kind, matrix):
    expected = np.linalg.solve(matrix[:3, :3], AXIS)
    for transform in Affine(matrix), DisplacementField(GRID, np.eye(4), move(matrix, GRID.points()) - GRID.points()):
        assert angles(direction_after(kind, transform), expected) < 2


def test_profiles_turn_exactly_with_a_rotation():
    turn = pose((20, 45, -10))
    moved = Resampler(Affine(turn), GRID)(Image(everywhere(harmonics.basis(AXIS, 4)), GRID, "profile"))
    close(moved.data[MIDDLE], harmonics.basis(AXIS @ turn[:3, :3], 4), atol=1e-4)


def test_identity_changes_nothing(rng):
    dwi, mask, _ = subject(1)
    resampler = Resampler(Affine.identity(), dwi.grid)
    tensors, fods = (
        tensor.fit_tensor(dwi, mask),
        Image(rng.normal(size=(*mask.shape, 45)) * mask[..., None], dwi.grid, "fod"),
    )
    close(resampler(tensors).data, tensors.data, atol=1e-7)
    close(resampler(fods).data, fods.data, atol=2e-3)
    close(resample_dwi(dwi, mask, Affine.identity(), dwi.grid).data, dwi.data, atol=0.1)


@pytest.mark.parametrize("interpolation", ["nearest", "linear", "cubic"])
def test_a_streamed_dwi_is_written_with_every_volume_in_its_place(tmp_path, rng, interpolation):
    table = phantoms.phantom_gradients(19, (1000,), 2)
    data, shift = rng.uniform(1, 2, (*GRID.shape, 21)).astype("f4"), np.eye(4)
    shift[:3, 3] = GRID.affine[:3, 1]
    dwi, settings = DWI(data.copy(), GRID, table), FBFSettings(axial_diffusivity=1.5e-3)
    moved = stream_dwi(dwi, np.ones(GRID.shape, bool), Affine(shift), GRID, None, settings, interpolation)
    written = voxels(save_dwi(tmp_path / "a.nii.gz", moved))
    close(written, np.pad(data[:, 1:], [(0, 0), (0, 1), (0, 0), (0, 0)]), atol=1e-3)


def test_dwi_depends_on_neither_slabs_nor_threads_nor_memory_order_and_its_source_is_kept(monkeypatch):
    dwi, mask, _ = subject(1)
    warp, source = random_warp(dwi.grid, mask, seed=1), dwi.data.copy()
    whole = resample_dwi(dwi, mask, warp, dwi.grid).data
    np.testing.assert_array_equal(dwi.data, source)
    monkeypatch.setattr(in_place, "_SLAB_VOXELS", 1000)
    found = []
    for threads, order in (1, "C"), (3, "F"):
        with use_threads(threads):
            own = DWI(source.copy(order), dwi.grid, dwi.gradients)
            found.append(stream_dwi(own, mask, warp, dwi.grid).whole().data)
    np.testing.assert_array_equal(*found)
    assert np.abs(found[0] - whole).mean() < 1e-5 * whole.mean()


@pytest.mark.parametrize("interpolation", ["linear", "cubic"])
def test_masked_tensors_with_negative_eigenvalues_stay_sane_at_the_edge(rng, interpolation):
    data = everywhere([1e-3, 0.5e-3, 0.4e-3, 0, 0, 0])
    data[rng.random(GRID.shape) < 0.2, 2] = -0.3e-3
    data[:4] = data[:, 9:] = 0
    shift = Affine(pose(shift=GRID.affine[:3, :3] @ [0.45, 0.5, 0.5]))
    moved = Resampler(shift, GRID)(Image(data, GRID, "tensor"), interpolation).data
    values = np.linalg.eigvalsh(tensor.to_matrices(moved[moved.any(axis=3)]))
    assert values.min() > 0
    close(values[:, 2], 1e-3, rtol=1e-3)


def test_modulation_follows_the_cross_section():
    fods = Image(everywhere(harmonics.basis(np.array([0, 0, 1.0]), 8) * apodisation(8)), GRID, "fod")
    for scales, gain in ((1.2, 1.2, 1), 1.44), ((1, 1, 1.2), 1.0):
        resampler = Resampler(Affine(np.diag([*scales, 1])), GRID)
        close(resampler(fods, modulate=True).data[MIDDLE][0] / fods.data[MIDDLE][0], gain, rtol=0.04)
        close(resampler(fods).data[MIDDLE][0], fods.data[MIDDLE][0], rtol=1e-3)


def test_labels_keep_their_values_and_type(rng):
    labels = rng.choice([0, 7, 2**24 + 1], GRID.shape).astype(np.int32)
    moved = Resampler(Affine(pose((10, 0, 0))), GRID)(Image(labels, GRID, "label")).data
    assert moved.dtype == np.int32 and set(moved.flat) == {0, 7, 2**24 + 1}


@pytest.mark.parametrize("kind", ["bspline", "tps", "rigid"])
@pytest.mark.parametrize("seed", range(3))
def test_random_warps_are_seeded_and_invertible(kind, seed):
    dwi, mask, _ = subject(1)
    warp, points = random_warp(dwi.grid, mask, kind, 4, seed), dwi.grid.points(mask)
    close(warp.positions(), random_warp(dwi.grid, mask, kind, 4, seed).positions())
    assert determinants(warp).min() > 0 and np.linalg.norm(warp.map_points(points) - points, axis=1).mean() > 3
    assert inverse_error(warp, warp.inverse(), points) < 2e-3


def test_folds_are_mended_only_where_they_are():
    grid = oblique_grid((30, 30, 30))
    residual = np.zeros((*grid.shape, 3), "f4")
    residual[5, 5, 5], residual[25, 25, 25] = 20, 0.5
    folded = DisplacementField(grid, np.eye(4), residual)
    mended = without_folds(folded)
    assert determinants(folded).min() < 0 < determinants(mended).min()
    close(mended.residual[25, 25, 25], 0.5)


def test_points_beyond_a_field_are_carried_by_its_linear_part():
    linear, far = pose((0, 0, 30), (5, 0, 0)), np.array([[200.0, 0, 0], [0, -300, 50]])
    field = DisplacementField(GRID, linear, everywhere([3, 2, 1]))
    close(field.map_points(far), move(linear, far), atol=1e-3)
    close(field.inverse().map_points(far), move(np.linalg.inv(linear), far), atol=1e-3)


def test_chain_is_in_the_order_that_an_image_travels():
    first, second = Affine(pose((0, 0, 90))), Affine(pose(shift=(6, 0, 0)))
    ramp = Image(GRID.points()[..., 1], GRID)
    stepwise = Resampler(second, GRID)(Resampler(first, GRID)(ramp))
    close(Resampler(Chain((first, second)), GRID)(ramp).data[MIDDLE], stepwise.data[MIDDLE], atol=1e-3)
