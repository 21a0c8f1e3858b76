"""Raw signals as sparse sums of fibre basis functions (FBFs).

Yap P-T, Shen D. Spatial transformation of DWI data using non-negative sparse representation. IEEE Transactions on
Medical Imaging 31:2035-2049, 2012. Equations are numbered as in the method's short paper.

Each shell is w0 + sum_j w_j exp(kappa (mu_j . g)^2) (eq. 1 and 2), with kappa = -b times the axial diffusivity, and
non-negative weights under an L1 penalty (eq. 5). Where b-values do not lie on shells, each band of them is first
brought to its mean b-value.
"""

from dataclasses import dataclass

import numpy as np
from pydantic import Field as Setting

from dwireg_workflows.core.data.gradients import Gradients, Shell
from dwireg_workflows.core.data.grid import Grid
from dwireg_workflows.core.data.image import DWI, as_stored, floats
from dwireg_workflows.core.models.lasso import solve_lasso
from dwireg_workflows.core.models.response import Tissues
from dwireg_workflows.core.settings import Settings
from dwireg_workflows.core.sphere.directions import hemisphere

_SLACK, _ROUGH_SLACK = 0.03, 0.2
"""The fit ends this near to the optimum, as a share of the noise; see ``solve_lasso``."""
_ENOUGH_VOXELS = 100_000


class FBFSettings(Settings):
    """``sparsity`` multiplies the paper's L1 weight. ``axial_diffusivity`` (mm^2/s) is estimated unless given."""

    directions: int = Setting(default=501, ge=20, le=5000)
    sparsity: float = Setting(default=1.0, ge=0, le=1000)
    axial_diffusivity: float | None = Setting(default=None, gt=0, le=0.01)
    keep_residual: bool = True


@dataclass(frozen=True, eq=False)
class ShellWeights:
    """Voxel n has ``weights[starts[n]:starts[n + 1]]`` of those ``atoms``. Atom 0 is isotropic; j is axis j - 1."""

    kappa: float
    starts: np.ndarray
    atoms: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class Decomposition:
    """The voxels of ``mask``: their measured signals (N, G), and their weights on each of the gradients' bands."""

    grid: Grid
    mask: np.ndarray
    gradients: Gradients
    signals: np.ndarray
    axes: np.ndarray
    shells: list[ShellWeights]
    banded: bool = False

    def bands(self) -> list[Shell]:
        """The volumes of each of ``shells``. A stored decomposition that is not ``banded`` took each run as a shell."""
        return self.gradients.bands() if self.banded else self.gradients.runs_as_shells()


def axial_diffusivity(dwi: DWI, mask: np.ndarray) -> float:
    """Of single fibres. A fine scan is thinned to about the voxels of an ordinary one, which say the same."""
    step = max(round((mask.sum() / _ENOUGH_VOXELS) ** (1 / 3)), 1)
    thin = np.s_[::step, ::step, ::step]
    grid = Grid(mask[thin].shape, dwi.grid.affine * [step, step, step, 1])
    return Tissues(DWI(as_stored(dwi.data[thin]), grid.transposed(), dwi.gradients), mask[thin].T).axial_diffusivity()


def decompose(dwi: DWI, mask: np.ndarray, settings: FBFSettings | None = None, rough: bool = False) -> Decomposition:
    """A ``rough`` fit takes half the time. It moves signals as well if its residual goes along, but blurs peaks."""
    settings = settings or FBFSettings()
    diffusivity = settings.axial_diffusivity or axial_diffusivity(dwi, mask)
    signals, axes = floats(dwi.data[mask]), hemisphere(settings.directions)
    shells = []
    for shell in dwi.gradients.bands():
        kappa = -shell.bvalue * diffusivity
        fibres = np.exp(kappa * (dwi.gradients.directions[shell.volumes] @ axes.T) ** 2)
        design = np.column_stack([np.ones(len(fibres)), fibres])
        # With unit columns the sparsest fit of a flat profile is the isotropic atom alone; with unit signals the
        # penalty does not depend on the scanner's gain.
        lengths = np.linalg.norm(design, axis=0) + 1e-12
        values = on_shell(signals, dwi.gradients, shell)
        sizes = np.sqrt(np.square(values).mean(axis=1)) + 1e-30
        values /= sizes[:, None]
        penalty = settings.sparsity * len(fibres) / len(axes)
        counts, atoms, weights = solve_lasso(design / lengths, values, penalty, _ROUGH_SLACK if rough else _SLACK)
        weights *= np.repeat(sizes, counts) / floats(lengths)[atoms]
        shells.append(ShellWeights(kappa, np.concatenate([[0], np.cumsum(counts, dtype=np.int64)]), atoms, weights))
    return Decomposition(dwi.grid, mask, dwi.gradients, signals, axes, shells, banded=True)


def on_shell(signals: np.ndarray, gradients: Gradients, band: Shell) -> np.ndarray:
    """A band's signals, as if all had its mean b-value."""
    values = signals.take(band.volumes, axis=1)
    return decayed(values, signals, gradients, band.bvalue / gradients.bvalues[band.volumes]) if band.spread else values


def decayed(values: np.ndarray, signals: np.ndarray, gradients: Gradients, factors: np.ndarray) -> np.ndarray:
    """Values (N, V) at b-values that are ``factors`` times theirs, by exponential decay from the signals' b0."""
    b0 = np.maximum(signals[:, ~gradients.weighted].mean(axis=1, keepdims=True), 1e-20)
    attenuation = np.clip(values / b0, 1e-9, None)
    return floats(b0 * np.minimum(attenuation, 1) ** factors * np.maximum(attenuation, 1))
