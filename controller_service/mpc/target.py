"""The steady-state target: where the plant should come to rest, given the ranks and the costs."""

import math
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from controller_service.config import Config
from controller_service.estimation.estimator import Estimate
from controller_service.models.dynamics import balanced
from controller_service.models.model import Array, dense
from controller_service.models.steady import SteadyState
from controller_service.models.transform import Transforms
from controller_service.mpc.demands import Bounds, Demands, clip
from controller_service.mpc.qp import Solvers
from controller_service.mpc.ranking import Ranked, Ranking, Stage
from controller_service.mpc.tuning import Tuning

TOUCHING = 1e-4  # of a span
LAST = 10**6  # the rank of a buffer's return to mid-range


class Optimum(NamedTuple):
    """The target as it would be without noise, in spans. This is what says which limits bind."""

    u: Array
    y: Array
    mv_prices: Array | None = None  # the cost saved per span that a limit is eased, if costs decide
    cv_prices: Array | None = None


class Targets(NamedTuple):
    u: Array  # in spans from the present values; a row per predicted sample, or one row for all
    y: Array  # in spans, likewise
    x: Array  # the last target's state
    optimum: Optimum
    ramps: Array | None  # in spans per sample, if a CV is left unbalanced
    absorbing: bool  # a level is left so on purpose
    limited: bool  # a CV limit binds, or is given up
    dependent: bool


class _Rows(NamedTuple):
    """Of the ranked problem, in the order in which they are stacked."""

    balances: slice
    setpoints: slice
    low_limits: slice
    high_limits: slice
    surges: slice  # the imbalances again, within what each level has room for
    cost: slice
    rests: slice


class TargetProblem:
    """The unknowns q are the MVs' changes and the integrators' levels, in spans."""

    def __init__(self, config: Config, steady: SteadyState, demands: Demands, tuning: Tuning) -> None:
        self._config, self._steady, self._demands, self._tuning = config, steady, demands, tuning
        model, scales = steady.model, steady.scales
        at = self._at = model.layout
        B, D = dense(model.F[:, at.u]) * scales.u, dense(model.G[:, at.u]) * scales.u
        self._states, effects = steady.effects(B, D)
        self._free = np.r_[demands.up + demands.down > 0, np.ones(len(steady.leaks), dtype=bool)]
        self._G, balance = effects[: at.ny], effects[at.ny :]
        self._tracked = np.flatnonzero(demands.cv_on & np.isfinite(demands.setpoints[0]))
        # A level that no CV under control shows is left to itself.
        wanted = np.isfinite(demands.setpoints[0]) | demands.limited.any(axis=0)
        shown = np.abs(self._G[:, at.nu :]) * (demands.cv_on & wanted)[:, None]
        self._levels = np.flatnonzero((shown > 0.01).any(axis=0))
        self._gauges = shown.argmax(axis=0)[self._levels]  # the CV that shows each level most
        self._balance = balance[self._levels]
        # Steady gains, [CV, MV]; a CV that ramps has none.
        ramps = np.abs(self._G[:, at.nu :]).max(axis=1, initial=0, keepdims=True) > 0.01
        self.gains = np.where(ramps, 0.0, self._G[:, : at.nu])

        # Directions that the MVs can hardly move are made exactly immovable, so they are not chased.
        self._E = np.vstack((self._balance, self._G[self._tracked])) * self._free
        even, factors = balanced(self._E)
        U, s, Vt = np.linalg.svd(even, full_matrices=False)
        strong = s > s.max(initial=0) / config.tuning.max_condition
        self._dependent = bool(strong.sum() < min(self._E.any(axis=0).sum(), self._E.any(axis=1).sum()))
        if self._dependent:
            self._E = (U[:, strong] * s[strong]) @ Vt[strong] * factors
        self._inverse = np.linalg.pinv(self._E, 1e-10)

        mvs, cvs = config.mv.values(), config.cv.values()
        cost = (np.array([cv.cost for cv in cvs]) * scales.y * demands.cv_on) @ self._G
        cost[: at.nu] += np.array([mv.cost for mv in mvs]) * scales.u
        self._cost = cost * self._free
        self._rests = Transforms(mvs).forward([np.nan if mv.rest is None else mv.rest for mv in mvs])
        self._cv_transforms, self._curved = Transforms(cvs), any(each.transform for each in (*mvs, *cvs))
        self._resting = np.flatnonzero(np.isfinite(self._rests))
        self._priced = bool(self._cost.any())
        self._open = np.full((2, len(steady.leaks)), [[-np.inf], [np.inf]])

    def solve(
        self, solvers: Solvers, estimate: Estimate, v: Array, demands: Demands, bounds: Bounds
    ) -> Targets:
        """v is the present point without delay lines."""
        at = self._at
        if len(demands.setpoints) == 1 and demands.dv_changes is None and not demands.scheduled:
            return self._solve_at(solvers, estimate, v, demands, bounds, demands.setpoints[0])

        # Along the horizon: once per distinct demand at each step or bend, and straight in between.
        changes = (
            np.zeros((self._tuning.samples, at.nd)) if demands.dv_changes is None else demands.dv_changes
        )
        setpoints = np.broadcast_to(demands.setpoints, (len(changes), at.ny))
        asked = np.hstack((np.nan_to_num(self._cv_transforms.backward(setpoints)), changes))
        for limits in demands.scheduled or ():
            asked = np.hstack(
                (asked, *np.isinf(limits[:, 1:]), *np.nan_to_num(limits[:, 1:], posinf=0, neginf=0))
            )
        bends = np.abs(np.diff(asked, 2, axis=0)) > 1e-9 * np.abs(asked).max(axis=0)
        stages = np.unique(np.r_[0, np.flatnonzero(bends.any(axis=1)) + 1, len(asked) - 1])
        if self._curved:  # a straight ramp is a curve in the model's units, and its near part matters most
            stages = np.union1d(stages, 2 ** np.arange(math.ceil(math.log2(len(asked)))))
        solved = {}
        for key, j in {asked[j].tobytes(): j for j in stages}.items():
            point = v.copy()
            point[at.d] += changes[j]
            solved[key] = self._solve_at(solvers, estimate, point, demands, bounds.at(j), setpoints[j])
        targets = [solved[asked[j].tobytes()] for j in stages]
        blend = np.array([np.interp(np.arange(len(asked)), stages, row) for row in np.eye(len(stages))]).T
        u = np.vstack([target.u for target in targets])
        y = np.vstack(
            [target.y[min(j, len(target.y) - 1)] for j, target in zip(stages, targets, strict=True)]
        )
        return targets[-1]._replace(u=blend @ u, y=blend @ y, limited=any(each.limited for each in targets))

    def _solve_at(
        self,
        solvers: Solvers,
        estimate: Estimate,
        v: Array,
        demands: Demands,
        bounds: Bounds,
        setpoints: Array,
    ) -> Targets:
        """For one value of each setpoint and DV."""
        steady, nu, spans = self._steady, self._at.nu, self._steady.scales.y
        reach = np.hstack((bounds.knots[:, -1], self._open)) if len(steady.leaks) else bounds.knots[:, -1]
        x, y, imbalance = steady.settle(v, estimate.state_offset[: self._at.nx])
        y, imbalance = (y + estimate.output_offset) / spans, imbalance[self._levels]
        wanted = np.concatenate((-imbalance, (setpoints / spans - y)[self._tracked]))
        room = bounds.cvs - y
        if (q := self._exact(wanted, reach, room)) is not None:
            u, y = q[:nu], y + self._G @ q
            return Targets(
                u[None], y[None], x + self._states @ q, Optimum(u, y), None, False, False, self._dependent
            )

        q, best, bound_prices, row_prices = self._ranked(solvers, wanted, demands, reach, room)
        optimum = Optimum(best[:nu], y + self._G @ best)
        if self._priced:
            cv_prices = row_prices[self._rows.low_limits] + row_prices[self._rows.high_limits]
            optimum = optimum._replace(mv_prices=bound_prices[:nu], cv_prices=cv_prices)
        limited = bool(
            np.any((optimum.y < bounds.cvs[0] + TOUCHING) | (optimum.y > bounds.cvs[1] - TOUCHING))
        )

        left = imbalance + self._balance @ q
        left[np.abs(left) <= 1e-5] = 0
        per_level = self._G[:, nu + self._levels]
        ramps = per_level @ left if left.any() else None
        absorbing = np.flatnonzero((left != 0) & (limited | self._yields_to_setpoints))
        path = (y + self._G @ q)[None]
        if len(absorbing):
            # A level that takes up a surge is to ramp, so neither the path nor its end may pull it back.
            gauges, columns = self._gauges[absorbing], nu + self._levels[absorbing]
            slopes = per_level[gauges, absorbing]
            times = np.arange(1, self._tuning.samples + 1)[:, None]
            levels = clip(times * left[absorbing] * slopes, room[:, gauges]) / slopes
            path = path + (levels - q[columns]) @ self._G[:, columns].T
            q = q.copy()
            q[columns] = levels[-1]
        x = x + self._states @ q
        return Targets(q[None, :nu], path, x, optimum, ramps, len(absorbing) > 0, limited, self._dependent)

    def _exact(self, wanted: Array, reach: Array, room: Array) -> Array | None:
        """The usual case needs no solver: the smallest change meets every demand, and nothing more is asked."""
        if self._priced or len(self._resting):
            return None
        q = self._inverse @ wanted
        y, miss = self._G @ q, np.abs(self._E @ q - wanted)
        excess = np.concatenate((miss, reach[0] - q, q - reach[1], room[0] - y, y - room[1]))
        return q if excess.max() < 1e-9 else None

    def _ranked(self, solvers: Solvers, wanted: Array, demands: Demands, reach: Array, room: Array) -> Ranked:
        rows, scales = self._rows, self._steady.scales
        limits = np.empty((2, rows.rests.stop))
        limits[0], limits[1] = -np.inf, np.inf
        limits[:, : rows.setpoints.stop] = wanted
        limits[0, rows.low_limits], limits[1, rows.high_limits] = room
        if len(self._levels):
            limits[:, rows.surges] = wanted[rows.balances] + self._surges(wanted, room)
        limits[:, rows.rests] = ((self._rests - demands.u) / scales.u)[self._resting]
        noise = np.zeros(rows.rests.stop)
        noise[rows.low_limits] = noise[rows.high_limits] = demands.cv_noise / scales.y
        fixed = (
            None
            if demands.unpriced is None
            else np.r_[demands.unpriced, np.zeros(len(self._steady.leaks), bool)]
        )
        return self._ranking.solve(solvers, reach, limits, noise, fixed)

    def _surges(self, wanted: Array, room: Array) -> Array:
        """The imbalances that would take half a horizon to use up each level's room; the low side first."""
        errors = np.full(self._at.ny, np.nan)
        errors[self._tracked] = wanted[self._rows.setpoints]
        bands = []
        for gauge, level in zip(self._gauges.tolist(), self._levels.tolist(), strict=True):
            (below, above), error = room[:, gauge].tolist(), float(errors[gauge])
            if not math.isnan(error):  # on a side without a limit, it has half a span from its setpoint
                below = error - 0.5 if below == -math.inf else below
                above = error + 0.5 if above == math.inf else above
            per_sample = 2 / (self._tuning.horizon * self._G[gauge, self._at.nu + level])
            bands.append(sorted((min(below, 0) * per_sample, max(above, 0) * per_sample)))
        return np.array(bands).T

    @cached_property
    def _rows(self) -> _Rows:
        levels, ny = len(self._levels), self._at.ny
        sizes = (levels, len(self._tracked), ny, ny, levels, 1, len(self._resting))
        return _Rows(*(slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))))

    @cached_property
    def _setpoint_ranks(self) -> Array:
        ranks = [LAST if cv.setpoint is None else cv.setpoint_rank for cv in self._config.cv.values()]
        return np.array(ranks)[self._tracked]

    @cached_property
    def _balance_ranks(self) -> Array:
        """A level is balanced after the limits of its own rank, but before any setpoints of that rank."""
        own = np.array([min(cv.limit_rank) for cv in self._config.cv.values()])[self._gauges]
        return np.asarray(own + np.where(np.isin(own, self._setpoint_ranks), -0.5, 0.5))

    @cached_property
    def _yields_to_setpoints(self) -> Array:
        return np.asarray(self._balance_ranks > self._setpoint_ranks.min(initial=LAST))

    @cached_property
    def _ranking(self) -> Ranking:
        demands, rows, cvs, G = self._demands, self._rows, self._config.cv.values(), self._G * self._free
        A = np.vstack((self._E, G, G, self._E[rows.balances], self._cost, np.diag(self._free)[self._resting]))
        ranks, weights = np.full(len(A), np.nan), np.ones(len(A))
        # A level that runs out of room overflows, so preventing that comes before every rank.
        ranks[rows.surges], ranks[rows.balances] = 0, self._balance_ranks
        weights[rows.surges] = weights[rows.balances] = 1 / np.maximum((self._balance**2).sum(axis=1), 1e-20)
        ranks[rows.setpoints], weights[rows.setpoints] = (
            self._setpoint_ranks,
            demands.cv_weights[self._tracked],
        )
        for side, place in enumerate((rows.low_limits, rows.high_limits)):
            used = demands.cv_on & demands.limited[side]
            ranks[place] = np.where(used, [cv.limit_rank[side] for cv in cvs], np.nan)
            weights[place] = [cv.limit_weight for cv in cvs]
        weights, indexes = np.maximum(weights, 1e-9), np.arange(len(A))
        stages = [
            Stage(indexes[ranks == rank], weights[ranks == rank]) for rank in np.unique(ranks[ranks >= 0])
        ]
        stages.append(Stage(indexes[rows.cost], None, optional=True))
        stages.append(Stage(indexes[rows.rests], weights[rows.rests], optional=True))
        return Ranking(A, stages)
