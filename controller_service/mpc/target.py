"""The steady-state target: where the plant should come to rest, given the ranks and the costs."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from controller_service.config import Config
from controller_service.estimation.estimator import Estimate
from controller_service.models.model import Array
from controller_service.models.steady import SteadyState
from controller_service.models.transform import Transforms
from controller_service.mpc.bounds import UNBOUNDED, Bounds, clip
from controller_service.mpc.demands import Demands
from controller_service.mpc.qp import Solvers
from controller_service.mpc.target_equations import TargetEquations
from controller_service.mpc.target_ranks import TargetRanks
from controller_service.mpc.tuning import Tuning, interpolation

TOUCHING = 1e-4  # of a span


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
    dependent: bool  # some setpoints can be met only together
    limited: bool = False  # a CV limit binds, or is given up
    ramps: Array | None = None  # in spans per sample, if a CV is left unbalanced


class TargetProblem:
    """The unknowns q are the MVs' changes and the integrators' levels, in spans."""

    def __init__(self, config: Config, steady: SteadyState, demands: Demands, tuning: Tuning) -> None:
        """It serves for all demands that have the same weights and switches, and limits on the same sides."""
        self._config, self._steady, self._demands, self._tuning = config, steady, demands, tuning
        self._equations = TargetEquations(config, steady, demands)
        self.gains = self._equations.gains
        self._level_bounds = np.repeat(UNBOUNDED, len(steady.leaks), axis=1)

    def solve(
        self, solvers: Solvers, estimate: Estimate, point: Array, demands: Demands, bounds: Bounds
    ) -> Targets:
        """`point` is the estimate's, without delay lines."""
        if len(demands.setpoints) == 1 and demands.dv_changes is None and not demands.scheduled:
            return self._solve_one(solvers, estimate, point, demands, bounds, demands.setpoints[0])
        return self._solve_along_horizon(solvers, estimate, point, demands, bounds)

    def _solve_one(
        self,
        solvers: Solvers,
        estimate: Estimate,
        point: Array,
        demands: Demands,
        bounds: Bounds,
        setpoints: Array,
    ) -> Targets:
        """For one value of each setpoint, limit and DV."""
        equations, nu, spans = self._equations, self._equations.nu, self._steady.scales.y
        # Where it would rest for q = 0.
        x, y, imbalances = self._steady.settle(point, estimate.state_offset[: self._steady.model.layout.nx])
        y, imbalances = (y + estimate.output_offset) / spans, imbalances[equations.levels]

        wanted = np.concatenate((-imbalances, (setpoints / spans - y)[equations.tracked]))
        reach = np.concatenate((bounds.knots[:, -1], self._level_bounds), axis=1)
        to_limits = bounds.cvs - y
        q = self._smallest_change(wanted, reach, to_limits)
        if q is not None:
            optimum = Optimum(q[:nu], y + equations.G @ q)
            return Targets(
                optimum.u[None], optimum.y[None], x + equations.states @ q, optimum, equations.dependent
            )

        ranked = self._ranks.solve(solvers, demands, wanted, reach, to_limits)
        optimum = Optimum(ranked.best[:nu], y + equations.G @ ranked.best)
        if equations.priced:
            optimum = optimum._replace(
                mv_prices=ranked.bound_prices[:nu], cv_prices=self._ranks.cv_prices(ranked)
            )
        low, high = bounds.cvs
        limited = bool(((optimum.y < low + TOUCHING) | (optimum.y > high - TOUCHING)).any())

        q, path, ramps = ranked.q, (y + equations.G @ ranked.q)[None], None
        imbalances = imbalances + equations.imbalances @ q
        imbalances[np.abs(imbalances) <= 1e-5] = 0
        if imbalances.any():
            ramps = equations.G[:, nu + equations.levels] @ imbalances
            surging = np.flatnonzero((imbalances != 0) & (limited | self._ranks.yields_to_setpoints))
            if len(surging):
                q, path = self._let_ramp(surging, imbalances[surging], q, path, to_limits)
        return Targets(
            q[None, :nu], path, x + equations.states @ q, optimum, equations.dependent, limited, ramps
        )

    def _smallest_change(self, wanted: Array, reach: Array, to_limits: Array) -> Array | None:
        """The usual case needs no solver: the smallest change meets every demand, and nothing more is asked."""
        equations = self._equations
        if equations.priced or len(equations.resting_mvs):
            return None
        q = equations.inverse @ wanted
        dy, miss = equations.G @ q, np.abs(equations.E @ q - wanted)
        excess = np.concatenate((miss, reach[0] - q, q - reach[1], to_limits[0] - dy, dy - to_limits[1]))
        return q if excess.max() < 1e-9 else None

    @cached_property
    def _ranks(self) -> TargetRanks:
        return TargetRanks(self._config, self._equations, self._demands, self._tuning.horizon)

    def _let_ramp(
        self, surging: Array, imbalances: Array, q: Array, path: Array, to_limits: Array
    ) -> tuple[Array, Array]:
        """A level that takes up a surge is to ramp, so neither q nor the CVs' path may pull it back."""
        equations = self._equations
        gauges, columns = equations.gauges[surging], equations.nu + equations.levels[surging]
        slopes = equations.G[gauges, columns]
        times = np.arange(1, self._tuning.samples + 1)[:, None]
        levels = clip(times * imbalances * slopes, to_limits[:, gauges]) / slopes
        path = path + (levels - q[columns]) @ equations.G[:, columns].T
        q = q.copy()
        q[columns] = levels[-1]
        return q, path

    # With a schedule.

    def _solve_along_horizon(
        self, solvers: Solvers, estimate: Estimate, point: Array, demands: Demands, bounds: Bounds
    ) -> Targets:
        """One target at each step or bend of what is asked, and straight lines in between."""
        layout, samples = self._steady.model.layout, self._tuning.samples
        dv_changes = np.zeros((samples, layout.nd)) if demands.dv_changes is None else demands.dv_changes
        setpoints = np.broadcast_to(demands.setpoints, (samples, layout.ny))
        asked = self._asked(setpoints, dv_changes, demands)
        corners = self._corners(asked)

        # Corners that ask the same share one solution, that of the last of them.
        last_to_ask = {asked[j].tobytes(): j for j in corners}
        solved = {}
        for key, j in last_to_ask.items():
            then = point.copy()
            then[layout.d] += dv_changes[j]
            solved[key] = self._solve_one(
                solvers, estimate, then, demands, bounds.for_target(j), setpoints[j]
            )
        targets = [solved[asked[j].tobytes()] for j in corners]

        u = np.vstack([target.u for target in targets])
        y = np.vstack(
            [target.y[min(j, len(target.y) - 1)] for j, target in zip(corners, targets, strict=True)]
        )
        lines = interpolation(np.arange(samples), corners)
        return targets[-1]._replace(u=lines @ u, y=lines @ y, limited=any(each.limited for each in targets))

    def _asked(self, setpoints: Array, dv_changes: Array, demands: Demands) -> Array:
        """All that a target depends on, as a row of finite numbers per sample. A ramp is straight in them."""
        columns = [np.nan_to_num(Transforms(self._config.cv.values()).backward(setpoints)), dv_changes]
        for limits in demands.scheduled or ():
            for side in limits[:, 1:]:
                columns += [np.isinf(side), np.where(np.isinf(side), 0, side)]
        return np.hstack(columns)

    def _corners(self, asked: Array) -> Array:
        """The samples that need a target of their own."""
        bends = np.abs(np.diff(asked, 2, axis=0)) > 1e-9 * np.abs(asked).max(axis=0)
        corners = np.unique(np.r_[0, np.flatnonzero(bends.any(axis=1)) + 1, len(asked) - 1])
        if any(each.transform for each in (*self._config.mv.values(), *self._config.cv.values())):
            # A straight ramp is a curve in the model's units, and its near part matters most.
            corners = np.union1d(corners, 2 ** np.arange(math.ceil(math.log2(len(asked)))))
        return corners
