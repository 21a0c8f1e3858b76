"""Raffelt et al.: FODs are registered to a warped copy of themselves, after more and more noise, by CC and by SSD."""

from dataclasses import replace

import numpy as np

from dwireg_workflows import api
from dwireg_workflows.core.data.grid import Grid
from dwireg_workflows.core.data.image import scatter
from dwireg_workflows.core.data.scan import Scan
from dwireg_workflows.core.evaluation import phantoms
from dwireg_workflows.core.imaging.filters import smooth
from dwireg_workflows.core.imaging.interpolation import within
from dwireg_workflows.core.imaging.resampling import Resampler
from dwireg_workflows.core.models.fod import deconvolve
from dwireg_workflows.core.models.response import Tissues
from dwireg_workflows.core.sphere import harmonics

from .common import SEEDS, Rows, brain_warp, errors, lower, recipe, register, spread

GRADIENTS = phantoms.phantom_gradients(60, (3000,), 4)
SOURCE = Grid.around(np.array([-62.0, -47, -10]), np.array([62.0, 47, 45]), 2.5)
TARGET = SOURCE.crop(tuple(slice(3, size - 3) for size in SOURCE.shape))
"""A block of the brain, with a margin in the source for the warp to draw on."""


class Subject:
    """A phantom of its own shape, scanned at an SNR of 50; and its FODs under a known warp."""

    def __init__(self, seed: int) -> None:
        whole, self.rng = phantoms.phantom_grid(4), np.random.default_rng(seed)
        dwi, self.mask = phantoms.simulate(phantoms.brain, SOURCE, GRADIENTS, brain_warp(whole, "bspline", 100 + seed))
        dwi = phantoms.with_rician_noise(dwi, self.mask, 0.02, seed)
        self.response = Tissues(dwi, self.mask).response()
        self.fods, self.truth = api.fit_fod(dwi, self.mask, 8, self.response), brain_warp(whole, "bspline", seed)
        resampler = Resampler(self.truth, TARGET)
        self.target = api.scan_from_model(resampler(self.fods), resampler.share(self.mask, SOURCE) > 0.5)

    def degraded(self, noise: float, bias: float) -> Scan:
        """The FODs convolved with the response, given Rician noise and deconvolved; then scaled by a smooth field."""
        fods, degrees = self.fods.data[self.mask], harmonics.degrees(8)
        if noise:
            gains = (self.response.fibre[:, degrees // 2] * 4 * np.pi / (2 * degrees + 1))[1 * GRADIENTS.weighted]
            signals = fods @ (harmonics.basis(GRADIENTS.directions, 8) * gains).T
            real, imaginary = self.rng.normal(0, noise, (2, *signals.shape))
            fods, _ = deconvolve(np.hypot(signals + real, imaginary), GRADIENTS, self.response, 8)
        field = smooth(self.rng.normal(size=SOURCE.shape), SOURCE, 15)[self.mask]
        fods = fods * np.exp(bias * (field - field.mean()) / field.std())[:, None]
        return api.scan_from_model(replace(self.fods, data=scatter(fods, self.mask)), self.mask)

    def squared_error(self, moving: Scan, settings: dict) -> float:
        fixed = self.target
        region = fixed.mask & within(SOURCE, self.truth.map_points(fixed.grid.points()))
        return errors(register(fixed, moving, "fod-syn", settings).transform, self.truth, fixed.grid, region)["mse_mm2"]


def noise_levels() -> Rows:
    """The rows with a bias, or with the defaults, are not the paper's."""
    subjects, choices = [Subject(seed) for seed in SEEDS], {"paper": recipe("fod-syn"), "default": {}}
    cases = [("paper", noise, 0.0) for noise in (0, 0.03, 0.06, 0.1)] + [("paper", 0.03, 0.3), ("default", 0.1, 0.0)]
    for name, noise, bias in cases:
        found: dict[str, list[float]] = {"cc": [], "ssd": []}
        for subject in subjects:
            moving = subject.degraded(noise, bias)
            for measure, values in found.items():
                values.append(subject.squared_error(moving, choices[name] | {"measure": measure}))
        row = {measure: spread(values) for measure, values in found.items()}
        yield {"settings": name, "noise": noise, "bias": bias, **row, "cc below ssd": lower(*found.values())}
