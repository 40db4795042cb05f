"""Holding the CV limits along the way, rank by rank. Everything here is in spans.

Each rank first gets a plan to itself, which only keeps its limits without harming an earlier rank. What that
plan achieves is the envelope, and the real plan must stay inside it. So no weight, response time or cost can
buy a crossing, and a crossing that cannot be avoided never makes the problem infeasible.
"""

from typing import NamedTuple

import numpy as np

from controller_service.models.model import Array
from controller_service.mpc.costs import Costs
from controller_service.mpc.demands import Bounds, clip
from controller_service.mpc.dynamic_matrix import DynamicMatrix
from controller_service.mpc.qp import Program, Solvers
from controller_service.mpc.target import Targets

URGENCY = 500  # the weight of a crossing against that of a move which would undo it
MARGIN = 1e-5  # around the envelope, for rounding
OUTWARDS = np.array([[-1.0], [1.0]])


class _Rank(NamedTuple):
    program: Program
    hard: Array  # rows with a side of an earlier rank
    soft: Array  # rows with a side of this rank
    earlier: Array  # which sides those are, [side, row]
    own: Array


class PathLimits:
    def __init__(self, costs: Costs, response: DynamicMatrix, watched: Array, gains: Array | None) -> None:
        """`watched` are rows of S. With the steady `gains`, the plan must also end where it could stay."""
        self._costs, self._watched = costs, watched
        tuning, ny = costs.tuning, len(costs.weights)
        self.rows, self._cvs = response.S[watched], watched % ny
        self._resting = np.zeros(0, dtype=int)
        if gains is not None:
            self._resting = costs.limited[np.abs(gains[costs.limited]).max(axis=1, initial=0) > 1e-5]
            self._gains = gains[self._resting]
            ends = np.zeros((len(self._resting), self.rows.shape[1]))
            ends[:, -gains.shape[1] :] = self._gains
            self.rows, self._cvs = np.vstack((self.rows, ends)), np.r_[self._cvs, self._resting]

        steps = np.abs(response.steps())
        reach = steps[: tuning.window].max(axis=0)
        # The share of an excess that a plain step of each CV's strongest MV has yet to remove, row by row.
        done = steps[:, np.arange(ny), reach.argmax(axis=1)] / np.maximum(reach.max(axis=1), 1e-12)
        left = 1 - np.minimum(np.maximum.accumulate(done), 1)
        self._fading = np.r_[left.ravel()[watched], np.zeros(len(self._resting))]

        # Measured against its own gain, a weakly moved CV is held as firmly as any other.
        strength = np.linalg.norm(reach, axis=1)
        strength = np.maximum(strength, 1e-3)[self._cvs]
        lengths = np.r_[costs.soft_lengths[np.isin(costs.soft, watched)], np.ones(len(self._resting))]
        shares = tuning.limit_shares[self._cvs]
        ranks = np.where(costs.has_limit, tuning.limit_ranks, np.nan)[:, self._cvs]
        self._ranks = []
        for rank in np.unique(ranks[ranks > 0]):
            earlier, own = ranks < rank, ranks == rank
            hard, soft = np.flatnonzero(earlier.any(axis=0)), np.flatnonzero(own.any(axis=0))
            weights = (URGENCY * lengths * shares / strength**2)[soft] / shares[soft].max()
            A = np.vstack((costs.move_rows, self.rows[hard], self.rows[soft]))
            self._ranks.append(_Rank(Program(costs.plain_moves, A, weights), hard, soft, earlier, own))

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
        room = (limits - free).reshape(2, -1)[:, self._watched]
        if targets and len(self._resting):
            resting = targets.y[-1, self._resting] - self._gains @ targets.u[-1]
            room = np.concatenate((room, limits[:, -1, self._resting] - resting), axis=1)
        # From here on each side counts outwards, so that the low one needs no code of its own.
        room *= OUTWARDS
        # What noise alone puts beyond a limit is brought back gently, or weak MVs would be thrown at it.
        room += self._fading * np.clip(-room, 0, 2 * noise[self._cvs])

        hard_limits = np.concatenate(
            (bounds.knots.reshape(2, -1), self._costs.move_limits(bounds.rates)), axis=1
        )
        z = clip(np.zeros(self.rows.shape[1]), bounds.knots.reshape(2, -1))
        used = self.rows.dot(z) * OUTWARDS
        for program, hard, soft, earlier, own in self._ranks:
            if (own & (used > room)).any():
                kept, wanted = (np.where(sides, room, np.inf) * OUTWARDS for sides in (earlier, own))
                low, high = np.concatenate((hard_limits, kept[:, hard], wanted[:, soft]), axis=1)
                z = solvers.solve(program, np.zeros(len(z)), low, high).z
                used = self.rows.dot(z) * OUTWARDS
            room = np.where(own | earlier, np.maximum(room, used + MARGIN), room)
        return np.concatenate((hard_limits, room * OUTWARDS), axis=1)
