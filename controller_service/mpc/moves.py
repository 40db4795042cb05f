"""The plan as a QP in the unknowns z. Everything here is in spans."""

from functools import cached_property

import numpy as np

from controller_service.models.model import Array, dense
from controller_service.mpc.bounds import Bounds
from controller_service.mpc.costs import Costs
from controller_service.mpc.dynamic_matrix import DynamicMatrix
from controller_service.mpc.limits import PathLimits
from controller_service.mpc.prediction import Prediction
from controller_service.mpc.qp import Program, Solvers
from controller_service.mpc.target import TOUCHING, Targets
from controller_service.mpc.terminal import terminal_cost


class MoveProblem:
    """Equation 16: the weighted errors, distances from the MVs' targets and moves, plus the tail."""

    def __init__(self, costs: Costs, matrix: DynamicMatrix, gains: Array | None) -> None:
        """`gains` are the steady ones, for an infinite horizon."""
        self._costs, self._matrix, self._gains = costs, matrix, gains
        H = self._hessian()
        self._scale = 1 / min(H.diagonal().tolist())  # on the whole cost, for the solvers' tolerances
        self._H = H * self._scale
        self._without_cv_limits = Program(self._H, costs.tuning.move_rows)
        self._checked_rows = rows = costs.checked_rows
        if len(rows):  # within a dead time no move helps, and a row of zeros upsets a solver
            self._checked_rows = rows[np.abs(matrix.M[rows]).max(axis=1) > 1e-5]

    def solve(
        self,
        solvers: Solvers,
        prediction: Prediction,
        now: Array,
        reference: Array,
        targets: Targets | None,
        bounds: Bounds,
        noise: Array,
    ) -> Array:
        """`now` holds the CVs' present estimates, and their errors are measured from the `reference`."""
        f = self._gradient(prediction, now, reference, targets) * self._scale
        limits = bounds.cv_path
        if targets:  # the plan does not fight for a limit that the target gave up
            limits = np.array((np.minimum(limits[0], targets.y), np.maximum(limits[1], targets.y)))

        # Most plans never meet a CV's limit, so it is tried without them first.
        limit_binds = targets is not None and targets.limited and len(self._checked_rows) > 0
        if not limit_binds:
            hard = bounds.ending_at(targets.u[-1]).hard() if targets else bounds.hard()
            z = solvers.solve(self._without_cv_limits, f, hard).z
            if not self.crosses(prediction, z, limits):
                return z

        # A limit is in play. The plan may now fall short of the target, at the price of one more move.
        envelope = self._path_limits.envelope(solvers, prediction.free, limits, noise, targets, bounds)
        if targets:
            f[-self._matrix.nu :] -= self._costs.move_weights * targets.u[-1] * self._scale
        return solvers.solve(self._with_cv_limits, f, envelope).z

    def crosses(self, prediction: Prediction, z: Array, limits: Array) -> bool:
        """Whether the plan z takes a CV beyond its limits, where a move could make a difference."""
        if not len(self._checked_rows):
            return False
        y = prediction.cvs(z)
        beyond = np.maximum(limits[0] - y, y - limits[1])
        return bool(beyond.take(self._checked_rows).max() > TOUCHING)

    def _hessian(self) -> Array:
        """The H of equation 17."""
        costs, matrix = self._costs, self._matrix
        H: Array = costs.H + _weighted_square(matrix.M, costs.error_weights.ravel())
        if costs.weighs_rates:
            cvs = costs.rate_weights > 0
            rates = np.diff(matrix.M.reshape(matrix.samples, matrix.ny, -1)[:, cvs], axis=0, prepend=0)
            H += _weighted_square(rates.reshape(-1, len(H)), np.tile(costs.rate_weights[cvs], matrix.samples))
        if costs.tuning.infinite and matrix.steady:
            self._tail = terminal_cost(matrix.steady, *costs.tail_weights(), costs.terminal_weights)
            tail = dense(matrix.terminal.T @ (self._tail @ matrix.terminal))
            H += (tail + tail.T) / 2
        return H

    def _gradient(
        self, prediction: Prediction, now: Array, reference: Array, targets: Targets | None
    ) -> Array:
        """The f of equation 18."""
        costs, free = self._costs, prediction.free
        errors = costs.error_weights * (free - reference)
        if costs.weighs_rates:
            rates = costs.rate_weights * np.diff(free, axis=0, prepend=now[None])
            errors -= np.diff(rates, axis=0, append=0)
        f = self._matrix.gradient(errors)
        if targets:
            f += (self._tail @ (prediction.last_state - targets.x)) @ self._matrix.terminal
            f -= costs.pull(targets.u)
        return f

    @cached_property
    def _path_limits(self) -> PathLimits:
        return PathLimits(self._costs, self._matrix, self._checked_rows, self._gains)

    @cached_property
    def _with_cv_limits(self) -> Program:
        H, last = self._H.copy(), slice(-self._matrix.nu, None)
        if self._gains is not None:  # the one more move, from the last knot to the target
            H[last, last] += np.diag(self._costs.move_weights * self._scale)
        return Program(H, np.vstack((self._costs.tuning.move_rows, self._path_limits.rows)))


def _weighted_square(M: Array, weights: Array) -> Array:
    """M' diag(weights) M, by halves so that a large M is never copied whole."""
    if len(M) > 4000:
        half = len(M) // 2
        return np.asarray(
            _weighted_square(M[:half], weights[:half]) + _weighted_square(M[half:], weights[half:])
        )
    root = M * np.sqrt(weights)[:, None]
    return np.asarray(root.T.dot(root))
