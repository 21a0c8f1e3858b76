"""L-BFGS for costs that are infinite at a fold, which SciPy's line search cannot back away from."""

from collections import deque
from collections.abc import Callable

import numpy as np

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]
_MEMORY = 8
_BACKTRACKS = 8


def minimise(
    objective: Objective,
    start: np.ndarray,
    iterations: int,
    first_step: float,
    tolerance: float = 0.0,
    precondition: Callable[[np.ndarray], np.ndarray] = np.copy,
) -> tuple[np.ndarray, list[float]]:
    """The best parameters found, and the cost at the start and after each iteration.

    The first step changes no parameter by more than ``first_step``. The search ends early once five iterations
    together gain less than ``tolerance``. ``precondition`` stands in for the inverse Hessian's shape.
    """
    x = start
    cost, gradient = objective(x)
    costs = [cost]
    history: deque[tuple[np.ndarray, np.ndarray, float]] = deque(maxlen=_MEMORY)
    gain = 0.0
    while len(costs) <= iterations and np.isfinite(cost) and gradient.any():
        direction = _two_loop(gradient, history, gain or 1.0, precondition)
        step = min(1.0 if history else np.inf, (4 if history else 1) * first_step / float(np.abs(direction).max()))
        slope = float(np.vdot(gradient, direction))
        for _ in range(_BACKTRACKS):
            trial = x + step * direction
            new_cost, new_gradient = objective(trial)
            if new_cost <= cost + 1e-4 * step * slope:
                break
            step *= 0.35
        else:
            break
        moved, changed = trial - x, new_gradient - gradient
        if (curvature := float(np.vdot(moved, changed))) > 0:
            history.append((moved, changed, curvature))
            gain = curvature / float(np.vdot(changed, precondition(changed)))
        x, cost, gradient = trial, new_cost, new_gradient
        costs.append(cost)
        if len(costs) > 5 and costs[-6] - cost < tolerance:
            break
    return x, costs


def _two_loop(
    gradient: np.ndarray,
    history: deque[tuple[np.ndarray, np.ndarray, float]],
    gain: float,
    precondition: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    direction = -gradient
    shares = []
    for moved, changed, curvature in reversed(history):
        shares.append(float(np.vdot(moved, direction)) / curvature)
        direction -= shares[-1] * changed
    direction = gain * precondition(direction)
    for (moved, changed, curvature), share in zip(history, reversed(shares), strict=True):
        direction += (share - float(np.vdot(changed, direction)) / curvature) * moved
    return direction
