"""Reorienting raw signals: each fibre basis function moves with the tissue, and the isotropic one stays.

This is section 2.3 and eq. 6 of Yap and Shen; see ``models.fbf``.
"""

from typing import Any

import numpy as np

from dwireg_workflows._compute import lanes
from dwireg_workflows._compute.kernels import inline, kernel
from dwireg_workflows._compute.lanes import WIDTH, load, splat, store
from dwireg_workflows._compute.matrix3 import apply, cofactors, read_matrix, read_vector, transpose, unit
from dwireg_workflows._compute.threads import in_blocks
from dwireg_workflows.core.data.gradients import Gradients, Shell
from dwireg_workflows.core.data.image import floats
from dwireg_workflows.core.models.fbf import Decomposition, ShellWeights, decayed, on_shell
from dwireg_workflows.core.reorient.profile import profile_amplitudes
from dwireg_workflows.core.sphere import harmonics

_BLOCK = 4096


def recompose(
    decomposition: Decomposition,
    jacobians: np.ndarray,
    gradients: Gradients,
    keep_residual: bool = True,
    same_volumes: bool = False,
) -> np.ndarray:
    """The signals (N, G) that target-space ``gradients`` would measure, given each voxel's Jacobian (N, 3, 3).

    The sparse fit shrinks and denoises, which biases FA and MD. With ``keep_residual`` what it left out is carried
    along: its smooth part is reoriented too and, if the gradients are the source's volume by volume (``same_volumes``),
    the noise that remains stays in its volume. A b-value between two shells is interpolated in the log of the signal.
    """
    source = decomposition.gradients
    out = np.empty((len(jacobians), len(gradients.bvalues)), np.float32)

    def fill(rows: slice) -> None:
        signals, local = decomposition.signals[rows], floats(jacobians[rows])

        def reoriented(index: int, directions: np.ndarray) -> np.ndarray:
            if index == 0:
                return np.repeat(signals[:, ~source.weighted].mean(axis=1, keepdims=True), len(directions), axis=1)
            weights, shell = decomposition.shells[index - 1], shells[index - 1]
            model = _evaluate(weights, rows, decomposition.axes, local, directions)
            if keep_residual:
                measured = source.directions[shell.volumes]
                still = np.broadcast_to(np.eye(3, dtype=np.float32), local.shape)
                residual = on_shell(signals, source, shell)
                residual -= _evaluate(weights, rows, decomposition.axes, still, measured)
                fit, basis = smoothers[index - 1]
                smooth = residual @ fit
                model += profile_amplitudes(smooth, local, directions)
                if same_volumes:
                    model += residual - smooth @ basis
            return model

        unweighted = ~gradients.weighted
        if same_volumes:
            out[rows, ~source.weighted] = signals[:, ~source.weighted]
            for index, band in enumerate(shells, 1):
                values, factors = reoriented(index, gradients.directions[band.volumes]), source.bvalues / band.bvalue
                out[rows, band.volumes] = (
                    decayed(values, signals, source, factors[band.volumes]) if band.spread else values
                )
            return
        out[rows, unweighted] = reoriented(0, gradients.directions[unweighted])
        for shell in wanted:
            directions, nearest = gradients.directions[shell.volumes], int(np.abs(levels - shell.bvalue).argmin())
            if nearest > 0 and abs(levels[nearest] - shell.bvalue) < 0.02 * shell.bvalue:
                out[rows, shell.volumes] = reoriented(nearest, directions)
                continue
            above = min(int(np.searchsorted(levels, shell.bvalue)), len(shells))
            share = (shell.bvalue - levels[above - 1]) / (levels[above] - levels[above - 1])
            low, high = (np.maximum(reoriented(index, directions), 1e-12) for index in (above - 1, above))
            out[rows, shell.volumes] = low * np.minimum(high / low, 1) ** share

    shells, wanted = decomposition.bands(), gradients.shells()
    smoothers = [_smoother(source, shell) for shell in shells]
    levels = np.array([0, *(shell.bvalue for shell in shells)])
    in_blocks(fill, len(out), _BLOCK)
    return out


def _smoother(gradients: Gradients, shell: Shell) -> tuple[np.ndarray, np.ndarray]:
    """The matrices that take a shell's values to the harmonics that it can determine, and back."""
    lmax = min(4, harmonics.lmax_of(max(1, int(shell.directions / 1.3)))) or 2 * (shell.directions >= 6)
    measured = gradients.directions[shell.volumes]
    return floats(harmonics.fitting_matrix(measured, lmax, 1e-5).T), floats(harmonics.basis(measured, lmax).T)


def _evaluate(shell: ShellWeights, rows: slice, axes: np.ndarray, jacobians: np.ndarray, at: np.ndarray) -> np.ndarray:
    directions = lanes.padded(at.T * np.sqrt(-shell.kappa))
    out = np.zeros((len(jacobians), directions.shape[1]), np.float32)
    sparse = shell.starts[rows.start : rows.stop + 1], shell.atoms, shell.weights
    _sum_atoms(*sparse, axes, floats(jacobians), directions, out)
    return out[:, : len(at)]


@kernel
def _sum_atoms(starts: Any, atoms: Any, weights: Any, axes: Any, jacobians: Any, directions: Any, out: Any) -> None:
    """``directions`` (3, whole lanes) are scaled by the root of -kappa."""
    count = directions.shape[1]
    for n in range(len(out)):
        forward = transpose(cofactors(read_matrix(jacobians, n)))  # the inverse, but for a factor
        for k in range(starts[n], starts[n + 1]):
            axis = unit(apply(forward, read_vector(axes, atoms[k] - 1))) if atoms[k] else (0.0, 0.0, 0.0)
            x, y, z, weight = splat(axis[0]), splat(axis[1]), splat(axis[2]), splat(weights[k])
            for g in range(0, count, WIDTH):
                along = x * load(directions, g) + y * load(directions, count + g) + z * load(directions, 2 * count + g)
                store(out, n * count + g, load(out, n * count + g) + weight * _decay(along * along))


@inline
def _decay(x: Any) -> Any:
    """exp(-x) of lanes that are not negative, to 2e-6: a Taylor series at x / 16, inverted and squared four times."""
    y = (1 / 16) * x
    root = 1.0 / (1.0 + y * (1.0 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + (1 / 120) * y)))))
    for _ in range(4):
        root = root * root
    return root
