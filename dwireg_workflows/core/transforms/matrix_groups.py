"""Fields of matrices near the identity, as three parameters a voxel. The 2D groups act on x and y."""

from typing import Literal

import numpy as np

from dwireg_workflows.core.transforms.rotations import cross_matrices

Group = Literal["SO3", "SO2", "SL2", "none"]


def group_matrices(parameters: np.ndarray, group: Group) -> np.ndarray:
    """(N, 3, 3) from (N, 3).

    For SO3 the parameters are a Cayley vector, about half the rotation vector. SO2 uses only its z. SL2 follows
    that rotation's z with a symmetric, area-keeping shear from x and y.
    """
    v = _rotation_part(parameters, group)
    squared = np.square(v).sum(axis=1)[:, None, None]
    eye = np.eye(3, dtype=v.dtype)
    rotations = ((1 - squared) * eye + 2 * (cross_matrices(v) + v[:, :, None] * v[:, None])) / (1 + squared)
    return rotations @ _shears(parameters) if group == "SL2" else rotations


def group_adjoint(parameters: np.ndarray, group: Group, matrices: np.ndarray, by_matrices: np.ndarray) -> np.ndarray:
    """A cost's derivative by the parameters, from its derivative by the matrices."""
    v = _rotation_part(parameters, group)
    moment = by_matrices @ matrices.swapaxes(1, 2)
    torque = moment[:, (2, 0, 1), (1, 2, 0)] - moment[:, (1, 2, 0), (2, 0, 1)]
    out = _rotation_part(2 * (torque + np.cross(torque, v)) / (1 + np.square(v).sum(axis=1, keepdims=True)), group)
    if group == "SL2":
        a, b = parameters[:, 0], parameters[:, 1]
        by_shear = group_matrices(parameters, "SO2").swapaxes(1, 2) @ by_matrices
        by_root = (by_shear[:, 0, 0] + by_shear[:, 1, 1]) / np.sqrt(1 + a * a + b * b)
        out[:, 0] = a * by_root + by_shear[:, 0, 0] - by_shear[:, 1, 1]
        out[:, 1] = b * by_root + by_shear[:, 0, 1] + by_shear[:, 1, 0]
    return out


def _rotation_part(parameters: np.ndarray, group: Group) -> np.ndarray:
    return parameters * np.array([group == "SO3", group == "SO3", group != "none"], parameters.dtype)


def _shears(parameters: np.ndarray) -> np.ndarray:
    a, b = parameters[:, 0], parameters[:, 1]
    root, zero = np.sqrt(1 + a * a + b * b), np.zeros_like(a)
    return np.stack([root + a, b, zero, b, root - a, zero, zero, zero, zero + 1], axis=1).reshape(-1, 3, 3)
