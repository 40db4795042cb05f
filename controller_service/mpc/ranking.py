"""Meeting demands rank by rank, so that a later one never costs an earlier one anything."""

from typing import NamedTuple

import numpy as np

from controller_service.models.model import Array
from controller_service.mpc.qp import Program, Solvers

# Every stage also prefers the smallest change. These factors make that preference a tie-breaker; what little
# it holds back is made up in later cycles, so no offset stays.
DEMAND = 1e6
PROFIT = 1e4
ROOM = 1e-7  # left around what a stage achieved, for rounding


class Stage(NamedTuple):
    """Rows to bring within their bounds, by weighted least squares; or, without weights, one row to lower."""

    rows: Array  # indexes
    weights: Array | None


class Ranking:
    def __init__(self, A: Array, stages: list[Stage]) -> None:
        norms = np.linalg.norm(A, axis=1)
        self._norms = np.where(norms > 1e-10, norms, 1)
        self._A = A / self._norms[:, None]
        self._stages: list[tuple[Program, Array, int | None]] = []
        held = np.zeros(0, dtype=int)
        for rows, weights in stages:
            movable = norms[rows] > 1e-10
            if not movable.any():
                continue
            rows, H = rows[movable], np.eye(A.shape[1])
            if weights is None:
                self._stages.append((Program(H, self._A[held], np.zeros(0)), held, int(rows[0])))
            held = np.r_[held, rows]
            if weights is not None:
                soft = weights[movable] * norms[rows] ** 2
                soft = DEMAND * np.maximum(soft / soft.max(), 1e-6)
                self._stages.append((Program(H, self._A[held], soft), held, None))

    def solve(self, solvers: Solvers, bounds: Array, limits: Array) -> tuple[Array, Array]:
        """Within `bounds` on the unknowns and `limits` on the rows, two rows each.

        Also returns by how much the lowered row falls per unit that each bound, then each limit, is eased.
        """
        n = bounds.shape[1]
        low, high = limits / self._norms + [[-ROOM], [ROOM]]
        q, prices = np.clip(0, *bounds), np.zeros(n + len(low))
        for program, rows, lowered in self._stages:
            values = program.A @ q
            if lowered is None and (low[rows] <= values).all() and (values <= high[rows]).all():
                continue  # already met, by the smallest change
            f = np.zeros(n) if lowered is None else PROFIT * self._A[lowered]
            solution = solvers.solve(program, f, np.r_[bounds[0], low[rows]], np.r_[bounds[1], high[rows]])
            q = np.clip(solution.z, *bounds)
            values = program.A @ q
            low[rows], high[rows] = np.minimum(low[rows], values), np.maximum(high[rows], values)
            if lowered is not None:
                prices[np.r_[:n, n + rows]] = np.abs(solution.duals) * self._norms[lowered] / PROFIT
                prices[n:] /= self._norms
                high[lowered] = self._A[lowered] @ q + ROOM
        return q, prices
