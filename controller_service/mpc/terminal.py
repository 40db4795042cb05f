"""The cost of everything beyond the horizon, equation 20: a quadratic in the last state's distance from its target."""

import numpy as np
from scipy.linalg import schur, solve_discrete_lyapunov, solve_sylvester

from controller_service.models.dynamics import STABLE
from controller_service.models.model import Array, Matrix
from controller_service.models.steady import SteadyState

# Modes that do not fade must be gone by the end of the horizon. As an equality, that can be infeasible.
PENALTY = 1e3


def terminal_cost(
    steady: SteadyState, weights: Array, rate_weights: Array, terminal_weights: Array
) -> Matrix:
    """W, such that e' W e sums the weighted errors and rates of the CVs over all later samples.

    `terminal_weights` weigh the CVs in the penalty.
    """
    parts = []
    for block in steady.blocks:
        A, C = steady.scaled(block)
        after, rate = C @ A, C @ A - C
        cost = after.T * weights @ after + rate.T * rate_weights @ rate
        size = steady.scales.x[block]
        parts.append(_tail(A, cost, C.T * terminal_weights @ C) / size / size[:, None])
    return steady.assemble(parts)


def _tail(A: Array, cost: Array, penalised: Array) -> Array:
    """For one block of states. Both costs are quadratics in the state, for one sample."""
    # Dead times make A defective, so the modes are split by an ordered Schur form, not by Jordan's.
    T, Z, k = schur(A, sort=lambda real, imaginary: real**2 + imaginary**2 < STABLE**2)
    stable, persistent = Z[:, :k], Z[:, k:]
    W = np.zeros(A.shape)
    # T11 X - X T22 = -T12 removes the coupling between the two groups.
    X = np.zeros((k, len(A) - k))
    if 0 < k < len(A):
        X = solve_sylvester(T[:k, :k], -T[k:, k:], -T[:k, k:])
    if k:
        # W11 = T11' W11 T11 + cost
        coordinates = stable.T - X @ persistent.T
        W += coordinates.T @ solve_discrete_lyapunov(T[:k, :k].T, stable.T @ cost @ stable) @ coordinates
    if k < len(A):
        # Sized by what the modes do to the CVs in the next few samples, which no choice of states changes.
        path, samples = stable @ X + persistent, len(A) - k + 2
        for _ in range(samples):
            W += PENALTY / samples * persistent @ (path.T @ penalised @ path) @ persistent.T
            path = path @ T[k:, k:]
    return np.asarray((W + W.T) / 2)
