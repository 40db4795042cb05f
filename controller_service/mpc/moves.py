"""The dynamic problem as a QP in the unknowns z. Everything here is in spans."""

from functools import cached_property

import numpy as np

from controller_service.models.model import Array, dense
from controller_service.mpc.costs import Costs
from controller_service.mpc.demands import Bounds
from controller_service.mpc.dynamic_matrix import DynamicMatrix
from controller_service.mpc.limits import PathLimits
from controller_service.mpc.prediction import FreeResponse
from controller_service.mpc.qp import Program, Solvers
from controller_service.mpc.target import TOUCHING, Targets
from controller_service.mpc.terminal import terminal_cost


class MoveProblem:
    """Sum over the horizon of the weighted errors, distances from the input target and moves, plus the tail."""

    def __init__(self, costs: Costs, response: DynamicMatrix, gains: Array | None) -> None:
        """`gains` are the steady ones, for an infinite horizon."""
        self._costs, self._response, self._gains = costs, response, gains
        S = response.S
        H = costs.H + _weighted_square(S, costs.error_roots)
        if costs.rated:
            rated = costs.rate_weights > 0
            rates = np.diff(S.reshape(*costs.error_weights.shape, -1)[:, rated], axis=0, prepend=0)
            H += _weighted_square(
                rates.reshape(-1, S.shape[1]),
                np.tile(np.sqrt(costs.rate_weights[rated]), len(rates))[:, None],
            )
        if costs.tuning.infinite and response.steady:
            share = 0 if costs.tuning.open_ended else 1
            weights = share * costs.tuning.stage_weights[-1] * costs.weights
            P = terminal_cost(response.steady, weights, share * costs.rate_weights, costs.watched)
            self._tail = P
            tail = dense(response.terminal.T @ (P @ response.terminal))
            H += (tail + tail.T) / 2

        # Within a dead time no move helps, and a row of zeros upsets a solver.
        self._watched = costs.soft[np.abs(S[costs.soft]).max(axis=1, initial=0) > 1e-5]
        self._size = 1 / min(H.diagonal().tolist())
        self._H = H * self._size
        self._unlimited = Program(self._H, costs.move_rows, np.zeros(0))

    def solve(
        self,
        solvers: Solvers,
        forecast: FreeResponse,
        now: Array,
        reference: Array,
        targets: Targets | None,
        bounds: Bounds,
        noise: Array,
    ) -> Array:
        """`now` holds the CVs' present estimates."""
        costs, f = self._costs, self._gradient(forecast, now, reference, targets) * self._size
        knots, rates, limits = bounds.knots, costs.move_limits(bounds.rates), bounds.cv_path
        if targets:  # the plan does not fight for a limit that the target gave up
            limits = np.array((np.minimum(limits[0], targets.y), np.maximum(limits[1], targets.y)))

        if not (targets and targets.limited and len(self._watched)):
            if targets:  # it ends at the target
                knots = knots.copy()
                knots[:, -1] = targets.u[-1]
            z = solvers.solve(self._unlimited, f, *np.concatenate((knots.reshape(2, -1), rates), axis=1)).z
            if not self.crosses(forecast, z, limits):
                return z

        # A limit is in play. The plan may now fall short of the target, at the price of one more move.
        envelope = self._limits.envelope(solvers, forecast.y, limits, noise, targets, bounds)
        if targets:
            f[-len(costs.move_weights) :] -= costs.move_weights * targets.u[-1] * self._size
        return solvers.solve(self._limited, f, *envelope).z

    def crosses(self, forecast: FreeResponse, z: Array, limits: Array) -> bool:
        """Whether the plan z takes a CV beyond its limits, where a move could make a difference."""
        if not len(self._watched):
            return False
        y = forecast.y + self._response.effect(z).reshape(forecast.y.shape)
        return bool(np.maximum(limits[0] - y, y - limits[1]).take(self._watched).max() > TOUCHING)

    @cached_property
    def _limits(self) -> PathLimits:
        return PathLimits(self._costs, self._response, self._watched, self._gains)

    @cached_property
    def _limited(self) -> Program:
        H, weights = self._H.copy(), self._costs.move_weights
        if self._gains is not None:
            H[-len(weights) :, -len(weights) :] += np.diag(weights * self._size)
        return Program(H, np.vstack((self._costs.move_rows, self._limits.rows)), np.zeros(0))

    def _gradient(
        self, forecast: FreeResponse, now: Array, reference: Array, targets: Targets | None
    ) -> Array:
        costs, y = self._costs, forecast.y
        errors = costs.error_weights * (y - reference)
        if costs.rated:
            slopes = costs.rate_weights * np.diff(y, axis=0, prepend=now[None])
            errors -= np.diff(slopes, axis=0, append=0)
        f = self._response.gradient(errors)
        if targets:
            u = targets.u
            pulls = costs.total_pull * u if len(u) == 1 else costs.pull @ u[: costs.pull.shape[1]]
            f += (self._tail @ (forecast.x - targets.x)) @ self._response.terminal
            f -= (pulls * costs.tuning.target_weights).ravel()
        return f


def _weighted_square(S: Array, roots: Array) -> Array:
    """S' diag(roots)^2 S, by halves so that a large S is never copied whole."""
    if len(S) > 4000:
        half = len(S) // 2
        return np.asarray(_weighted_square(S[:half], roots[:half]) + _weighted_square(S[half:], roots[half:]))
    part = S * roots
    return np.asarray(part.T.dot(part))
