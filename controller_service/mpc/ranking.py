"""Meeting demands rank by rank, so that a later one never costs an earlier one anything: equation 15."""

from typing import NamedTuple

import numpy as np

from controller_service.models.model import Array
from controller_service.mpc.bounds import clip
from controller_service.mpc.qp import Program, Solvers

# Every stage also prefers the smallest change. These factors make that preference a tie-breaker; what little
# it holds back is made up in later cycles, so no offset stays.
DEMAND = 1e6
PROFIT = 1e4
MARGIN = 1e-7  # left around what a stage achieved, for rounding
# A rank that cannot be met leaves the next stage no room at all in some directions, which an active-set method
# can take for less than none. So a stage that fails is tried again with these margins on the earlier ones.
WIDER = (1e-5, 1e-4)


class Stage(NamedTuple):
    """Rows to bring within their limits, by weighted least squares; or, without weights, one row to lower."""

    rows: Array  # indexes
    weights: Array | None
    optional: bool = False  # it only uses spare freedom


class Ranked(NamedTuple):
    q: Array
    best: Array  # the same, had it gone for every gain however small
    bound_prices: Array  # by how much the lowered row falls per unit that each bound is eased
    row_prices: Array


class _Demand(NamedTuple):
    """A stage that brings rows within their limits."""

    program: Program
    rows: Array  # those of the earlier stages, and then its own
    optional: bool


class _Cost(NamedTuple):
    """A stage that lowers one row."""

    program: Program
    rows: Array  # those of the earlier stages
    optional: bool
    row: int
    nearest: Program  # for the smallest change that comes close to the lowest


class Ranking:
    """The unknowns are q, and the rows A q. Inside, every row is scaled to length one."""

    def __init__(self, A: Array, stages: list[Stage]) -> None:
        norms = np.linalg.norm(A, axis=1)
        movable = norms > 1e-10
        self._norms = np.where(movable, norms, 1)
        self._A = A / self._norms[:, None]
        self._stages: list[_Demand | _Cost] = []
        identity, earlier = np.eye(A.shape[1]), np.zeros(0, dtype=int)
        for stage in stages:
            own = stage.rows[movable[stage.rows]]
            if not len(own):
                continue
            rows = np.r_[earlier, own]
            if stage.weights is None:
                lowest = Program(identity, self._A[earlier], margins=WIDER)
                nearest = Program(identity, self._A[rows], margins=WIDER)
                self._stages.append(_Cost(lowest, earlier, stage.optional, int(own[0]), nearest))
            else:
                weights = stage.weights[movable[stage.rows]] * norms[own] ** 2
                weights = DEMAND * np.maximum(weights / weights.max(), 1e-6)
                program = Program(identity, self._A[rows], weights, margins=WIDER)
                self._stages.append(_Demand(program, rows, stage.optional))
            earlier = rows

    def solve(
        self, solvers: Solvers, bounds: Array, limits: Array, noise: Array, fixed: Array | None
    ) -> Ranked:
        """Within `bounds` on the unknowns and `limits` on the rows, each with the low side first.

        A gain that the `noise` on the rows' limits could account for is not gone after. The optional stages
        leave the `fixed` unknowns alone.
        """
        n = bounds.shape[1]
        limits = limits / self._norms + [[-MARGIN], [MARGIN]]
        low, high = limits  # each stage eases them, in place, to what it has achieved
        q, best = clip(np.zeros(n), bounds), None
        bound_prices, row_prices = np.zeros(n), np.zeros(len(low))
        for stage in self._stages:
            rows, values = stage.rows, stage.program.A @ q
            if isinstance(stage, _Demand) and (low[rows] <= values).all() and (values <= high[rows]).all():
                continue  # already met, by the smallest change
            if stage.optional and fixed is not None:
                bounds = np.where(fixed, q, bounds)
            f = PROFIT * self._A[stage.row] if isinstance(stage, _Cost) else np.zeros(n)
            solution = solvers.solve(stage.program, f, np.hstack((bounds, limits[:, rows])))
            before, q = q, clip(solution.z, bounds)
            values = stage.program.A @ q
            low[rows], high[rows] = np.minimum(low[rows], values), np.maximum(high[rows], values)
            if isinstance(stage, _Demand):
                continue

            cost, norm = self._A[stage.row], self._norms[stage.row]
            prices = np.abs(solution.duals) * norm / PROFIT
            bound_prices, row_prices[rows] = prices[:n], prices[n:] / self._norms[rows]
            due_to_noise = row_prices @ noise / norm
            high[stage.row] = cost @ q + MARGIN + due_to_noise
            if due_to_noise > 10 * MARGIN:
                best, q = q, before
                if cost @ q > high[stage.row]:
                    sides = np.hstack((bounds, limits[:, rows], limits[:, [stage.row]]))
                    q = clip(solvers.solve(stage.nearest, np.zeros(n), sides).z, bounds)
        return Ranked(q, q if best is None else best, bound_prices, row_prices)
