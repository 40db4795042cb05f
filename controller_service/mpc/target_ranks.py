"""The target when not everything can be had: which demand has which rank. Everything here is in spans."""

import math
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from controller_service.config import Config
from controller_service.models.model import Array
from controller_service.mpc.bounds import UNBOUNDED
from controller_service.mpc.demands import Demands
from controller_service.mpc.qp import Solvers
from controller_service.mpc.ranking import Ranked, Ranking, Stage
from controller_service.mpc.target_equations import TargetEquations

LAST = 10**6  # the rank of a buffer's return to mid-range


class _Rows(NamedTuple):
    """Of the ranked problem, in the order in which they are stacked."""

    balances: slice
    setpoints: slice
    low_limits: slice
    high_limits: slice
    surges: slice  # the imbalances again, within what each level has room for
    cost: slice
    rests: slice


class TargetRanks:
    """The rows A of equation 15, their ranks and their limits."""

    def __init__(self, config: Config, equations: TargetEquations, demands: Demands, horizon: int) -> None:
        self._equations, self._horizon = equations, horizon
        cvs, levels = list(config.cv.values()), len(equations.levels)
        G = equations.G * equations.movable
        parts = (
            equations.E[:levels],
            equations.E[levels:],
            G,
            G,
            equations.E[:levels],
            equations.cost[None],
            np.diag(equations.movable)[equations.resting_mvs],
        )
        ends = accumulate((len(part) for part in parts), initial=0)
        self._rows = rows = _Rows(*(slice(start, stop) for start, stop in pairwise(ends)))
        A = np.vstack(parts)

        ranks, weights = np.full(len(A), np.nan), np.ones(len(A))
        setpoint_ranks = np.array([LAST if cv.setpoint is None else cv.setpoint_rank for cv in cvs])
        setpoint_ranks = setpoint_ranks[equations.tracked]
        ranks[rows.setpoints] = setpoint_ranks
        weights[rows.setpoints] = demands.cv_weights[equations.tracked]
        for side, limits in enumerate((rows.low_limits, rows.high_limits)):
            in_use = demands.cv_on & demands.limited[side]
            ranks[limits] = np.where(in_use, [cv.limit_rank[side] for cv in cvs], np.nan)
            weights[limits] = [cv.limit_weight for cv in cvs]

        # A level is balanced after the limits of its own rank, but before any setpoints of that rank.
        own = np.array([min(cv.limit_rank) for cv in cvs])[equations.gauges]
        ranks[rows.balances] = own + np.where(np.isin(own, setpoint_ranks), -0.5, 0.5)
        self.yields_to_setpoints = ranks[rows.balances] > setpoint_ranks.min(initial=LAST)  # per level
        # A level that runs out of room overflows, so preventing that comes before every rank.
        ranks[rows.surges] = 0
        level_weights = 1 / np.maximum((equations.imbalances**2).sum(axis=1), 1e-20)
        weights[rows.surges] = weights[rows.balances] = level_weights

        weights, indexes = np.maximum(weights, 1e-9), np.arange(len(A))
        stages = [
            Stage(indexes[ranks == rank], weights[ranks == rank]) for rank in np.unique(ranks[ranks >= 0])
        ]
        stages.append(Stage(indexes[rows.cost], None, optional=True))
        stages.append(Stage(indexes[rows.rests], weights[rows.rests], optional=True))
        self._ranking = Ranking(A, stages)

    def solve(
        self, solvers: Solvers, demands: Demands, wanted: Array, reach: Array, to_limits: Array
    ) -> Ranked:
        """`wanted` is for the equalities, `reach` bounds q, and `to_limits` bounds the CVs' changes."""
        equations, rows, scales = self._equations, self._rows, self._equations.scales
        limits = np.repeat(UNBOUNDED, rows.rests.stop, axis=1)
        limits[:, : rows.setpoints.stop] = wanted
        limits[0, rows.low_limits], limits[1, rows.high_limits] = to_limits
        if len(equations.levels):
            limits[:, rows.surges] = wanted[rows.balances] + self._surges(wanted[rows.setpoints], to_limits)
        limits[:, rows.rests] = ((equations.rests - demands.u) / scales.u)[equations.resting_mvs]

        noise = np.zeros(rows.rests.stop)
        noise[rows.low_limits] = noise[rows.high_limits] = demands.cv_noise / scales.y
        fixed = None
        if demands.unpriced is not None:
            fixed = np.zeros(len(equations.movable), dtype=bool)
            fixed[: equations.nu] = demands.unpriced
        return self._ranking.solve(solvers, reach, limits, noise, fixed)

    def cv_prices(self, ranked: Ranked) -> Array:
        return np.asarray(
            ranked.row_prices[self._rows.low_limits] + ranked.row_prices[self._rows.high_limits]
        )

    def _surges(self, to_setpoints: Array, to_limits: Array) -> Array:
        """The imbalances that would take half a horizon to use up each level's room; the low side first."""
        equations = self._equations
        errors = dict(zip(equations.tracked.tolist(), to_setpoints.tolist(), strict=True))
        bands = []
        for cv, level in zip(equations.gauges.tolist(), equations.levels.tolist(), strict=True):
            below, above = to_limits[:, cv].tolist()
            # On a side without a limit, it has half a span from its setpoint.
            if cv in errors and below == -math.inf:
                below = errors[cv] - 0.5
            if cv in errors and above == math.inf:
                above = errors[cv] + 0.5
            per_sample = 2 / (self._horizon * equations.G[cv, equations.nu + level])
            bands.append(sorted((min(below, 0) * per_sample, max(above, 0) * per_sample)))
        return np.array(bands).T
