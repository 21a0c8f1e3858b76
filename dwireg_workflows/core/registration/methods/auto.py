"""The default method: B-splines driven by the local correlation of turned tensors, crossings and two scalars."""

import numpy as np
from pydantic import Field as Setting

from dwireg_workflows.core.images import Scan
from dwireg_workflows.core.registration.channels import Channels, ChannelSettings, Comparison
from dwireg_workflows.core.registration.free_form import SplineLevel, Stiffness, fit_free_form
from dwireg_workflows.core.registration.pyramid import Pair
from dwireg_workflows.core.registration.result import Registration
from dwireg_workflows.core.registration.similarity import Similarity
from dwireg_workflows.core.transforms.base import Transform


class AutoSettings(ChannelSettings):
    levels: tuple[SplineLevel, ...] = Setting(
        (
            SplineLevel(spacing_mm=32, voxel_mm=6, blur_mm=3, iterations=20),
            SplineLevel(spacing_mm=16, voxel_mm=4, blur_mm=1.5, iterations=25),
            SplineLevel(spacing_mm=8, iterations=30),
        ),
        min_length=1,
    )
    strain: float = Setting(0.12, gt=0, le=100)
    bending: float = Setting(1.0, ge=0, le=10_000)


def register(fixed: Scan, moving: Scan, initial: Transform, settings: AutoSettings) -> Registration:
    channels = Channels.of(fixed, moving), Channels.of(moving, fixed)

    def similarity(pair: Pair, weights: np.ndarray, level: int) -> Similarity:
        return Comparison(pair, *channels, settings, settings.window_mm * pair.scale)(weights)

    stiffness = Stiffness(settings.strain, settings.bending)
    return fit_free_form(fixed, moving, initial, settings.levels, similarity, stiffness)
