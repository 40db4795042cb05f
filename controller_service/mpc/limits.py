"""Holding the CV limits along the way, rank by rank: equation 21. Everything here is in spans.

Each rank first gets a plan to itself, which only keeps its limits without harming an earlier rank. What that
plan achieves is the envelope, and the real plan must stay inside it. So no weight, response time or cost can
buy a crossing, and a crossing that cannot be avoided never makes the problem infeasible.
"""

from typing import NamedTuple

import numpy as np

from controller_service.models.model import Array
from controller_service.mpc.bounds import Bounds, clip
from controller_service.mpc.costs import Costs
from controller_service.mpc.dynamic_matrix import DynamicMatrix
from controller_service.mpc.qp import Program, Solvers
from controller_service.mpc.target import Targets

URGENCY = 500  # the weight of a crossing against that of a move which would undo it
MARGIN = 1e-5  # around the envelope, for rounding
OUTWARDS = np.array([[-1.0], [1.0]])  # by side


class _Rank(NamedTuple):
    program: Program
    earlier: Array  # [side, row]: that limit belongs to an earlier rank
    own: Array  # or to this one
    hard_rows: Array  # with a side of an earlier rank
    soft_rows: Array  # with a side of this rank


class PathLimits:
    """Its `rows` give the limited CVs from z: at the checked samples, and then where they would come to rest."""

    def __init__(self, costs: Costs, matrix: DynamicMatrix, checked_rows: Array, gains: Array | None) -> None:
        """With the steady `gains`, the plan must also end where it could stay."""
        self._checked_rows, limited = checked_rows, costs.limited_cvs
        if gains is None:
            gains = np.zeros((matrix.ny, matrix.nu))
        self._resting_cvs = limited[np.abs(gains[limited]).max(axis=1, initial=0) > 1e-5]
        self._gains = gains[self._resting_cvs]
        at_rest = np.zeros((len(self._resting_cvs), costs.tuning.unknowns))
        at_rest[:, -matrix.nu :] = self._gains
        self.rows = np.vstack((matrix.M[checked_rows], at_rest))
        self._cvs = np.r_[checked_rows % matrix.ny, self._resting_cvs]  # of each row

        steps = np.abs(matrix.step_responses())
        peaks = steps[: costs.tuning.window].max(axis=0)  # [CV, MV]
        self._remaining = np.r_[_remaining(steps, peaks).take(checked_rows), np.zeros(len(at_rest))]

        # Measured against its own gain, a weakly moved CV is held as firmly as any other.
        strengths = np.maximum(np.linalg.norm(peaks, axis=1), 1e-3)[self._cvs]
        lengths = costs.checked_lengths[np.isin(costs.checked_rows, checked_rows)]
        lengths = np.r_[lengths, np.ones(len(at_rest))]
        shares = costs.tuning.limit_shares[self._cvs]
        weights = URGENCY * lengths * shares / strengths**2

        ranks = np.where(costs.has_limit, costs.tuning.limit_ranks, np.nan)[:, self._cvs]
        self._ranks = []
        for rank in np.unique(ranks[ranks > 0]):
            earlier, own = ranks < rank, ranks == rank
            hard, soft = np.flatnonzero(earlier.any(axis=0)), np.flatnonzero(own.any(axis=0))
            A = np.vstack((costs.tuning.move_rows, self.rows[hard], self.rows[soft]))
            program = Program(costs.unweighted_H, A, weights[soft] / shares[soft].max())
            self._ranks.append(_Rank(program, earlier, own, hard, soft))

    def envelope(
        self,
        solvers: Solvers,
        free: Array,
        limits: Array,
        noise: Array,
        targets: Targets | None,
        bounds: Bounds,
    ) -> Array:
        """The bounds on z, the move rows and `rows`, the low side first.

        `free` is the prediction for z = 0, and `limits` are what the target left of the CVs' limits.
        """
        # Here each side counts outwards, so that the low one needs no code of its own.
        allowed = self._to_limits(free, limits, targets) * OUTWARDS
        # What noise alone puts beyond a limit is brought back gently, or weak MVs would be thrown at it.
        allowed += self._remaining * np.clip(-allowed, 0, 2 * noise[self._cvs])

        hard = bounds.hard()
        no_moves = np.zeros(self.rows.shape[1])
        reached = self.rows.dot(clip(no_moves, hard[:, : len(no_moves)])) * OUTWARDS
        for rank in self._ranks:
            if (rank.own & (reached > allowed)).any():
                kept = np.where(rank.earlier, allowed, np.inf) * OUTWARDS
                wanted = np.where(rank.own, allowed, np.inf) * OUTWARDS
                sides = np.hstack((hard, kept[:, rank.hard_rows], wanted[:, rank.soft_rows]))
                reached = self.rows.dot(solvers.solve(rank.program, no_moves, sides).z) * OUTWARDS
            allowed = np.where(rank.own | rank.earlier, np.maximum(allowed, reached + MARGIN), allowed)
        return np.hstack((hard, allowed * OUTWARDS))

    def _to_limits(self, free: Array, limits: Array, targets: Targets | None) -> Array:
        """From each row's value for z = 0 to its limits."""
        on_the_way = (limits - free).reshape(2, -1)[:, self._checked_rows]
        if not targets:
            return np.asarray(on_the_way)
        at_rest = targets.y[-1, self._resting_cvs] - self._gains @ targets.u[-1]
        return np.hstack((on_the_way, limits[:, -1, self._resting_cvs] - at_rest))


def _remaining(steps: Array, peaks: Array) -> Array:
    """The share of an excess that a plain step of each CV's strongest MV has yet to remove, [sample, CV]."""
    strongest = steps[:, np.arange(len(peaks)), peaks.argmax(axis=1)]
    done = strongest / np.maximum(peaks.max(axis=1), 1e-12)
    return np.asarray(1 - np.minimum(np.maximum.accumulate(done), 1))
