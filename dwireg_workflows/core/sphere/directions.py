"""Directions that cover the sphere evenly."""

import math
from functools import cache

import numpy as np


@cache
def hemisphere(count: int) -> np.ndarray:
    """Unit directions (count, 3) that, with their opposites, cover the sphere evenly. Do not change the array."""
    index = np.arange(count) + 0.5
    z, angle = index / count, index * math.pi * (3 - math.sqrt(5))
    points = np.column_stack([np.sqrt(1 - z * z) * np.cos(angle), np.sqrt(1 - z * z) * np.sin(angle), z])
    # The spiral is uneven where it meets its mirror image; a little repulsion mends that.
    for _ in range(30 if count <= 600 else 0):
        cosines = points @ points.T
        np.fill_diagonal(cosines, 0)
        same, opposite = 1 / (1.000001 - cosines), 1 / (1.000001 + cosines)
        push = (opposite * opposite - same * same) @ points
        push -= points * (push * points).sum(axis=1, keepdims=True)
        points = points + 0.1 * push / count**2
        points /= np.linalg.norm(points, axis=1, keepdims=True)
    return points


@cache
def nearest_neighbours(count: int, each: int) -> np.ndarray:
    """For each direction of ``hemisphere(count)``, the indices of the nearest others. Opposites count as the same."""
    directions = hemisphere(count)
    return np.ascontiguousarray(np.argsort(-np.abs(directions @ directions.T))[:, 1 : each + 1])
