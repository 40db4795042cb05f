"""One cycle, and its targets had its demands been different."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from controller_service.config import Config
from controller_service.engine import Engine
from controller_service.models.model import Array, ModelError
from controller_service.mpc.demands import Demands
from controller_service.mpc.qp import SolverError
from controller_service.supervision.record import Cycle
from controller_service.supervision.stages import Problem
from controller_service.why.edits import Edits, at_horizon_end

NEGLIGIBLE = 5e-4  # of a span
FELT = 0.02  # the least leverage worth naming
FREE = ("free", "limited")  # the statuses of an MV that the controller may move either way


class TrialError(Exception):
    """The problem could not be solved again."""


class Moment:
    """The engine's planner is used for trials, so it must not be the one that controls."""

    def __init__(self, config: Config, engine: Engine, cycle: Cycle, problem: Problem) -> None:
        self.config, self.cycle, self.dynamics = config, cycle, engine.dynamics
        self.tuning = engine.planner.tuning
        self.demands = at_horizon_end(problem.asked.demands)
        self.unseen = problem.asked.guarded
        self.unbalanced = [each.variable for each in cycle.conditions if each.code == "unbalanced"]
        self.buffers = [name for i, name in enumerate(config.cv) if i in self.tuning.buffers]
        self.edits = Edits(config, self.tuning.samples)
        self._planner, self._estimate = engine.planner, problem.estimate
        self._trials: dict[bytes, dict[str, float]] = {}

    @cached_property
    def targets(self) -> dict[str, float]:
        return self.targets_for(self.demands)

    def targets_for(self, demands: Demands) -> dict[str, float]:
        """By MV and CV. Each trial serves the questions about all variables.

        These go for every gain. The cycle's own targets stop short by what noise could account for, so their
        differences would be partly noise.
        """
        key = b"".join(part.tobytes() for part in demands if isinstance(part, np.ndarray))
        if key not in self._trials:
            self._trials[key] = self._solve(demands)
        return self._trials[key]

    @cached_property
    def wanders(self) -> bool:
        """The targets do, because a CV that is at a limit has noise."""
        limited = {each.variable for each in self.cycle.constraints}
        noises = zip(self.config.cv, self.demands.cv_noise.tolist(), strict=True)
        return any(name in limited and self.matters(name, noise) for name, noise in noises)

    def shown_target(self, name: str) -> float:
        target = (self.cycle.mvs | self.cycle.cvs)[name].target
        return self.targets[name] if target is None else target

    def present(self, name: str) -> float | None:
        return self.cycle.cvs[name].estimate if name in self.config.cv else self.cycle.mvs[name].value

    def away(self, name: str, band: float | None = None) -> bool:
        """Whether it is now outside a band around its target."""
        config, now = self.config, self.present(name)
        band = band or (config.cv[name].band if name in config.cv else config.mv[name].scale / 100)
        return now is not None and abs(now - self.shown_target(name)) >= band

    def rests(self, name: str) -> bool:
        """Whether it is an MV whose target is its resting value."""
        mv = self.config.mv.get(name)
        return bool(mv and mv.rest is not None and abs(self.shown_target(name) - mv.rest) < mv.scale / 200)

    def acts(self, mv: str, cv: str) -> bool:
        place = self.edits.place
        return (
            mv in self.config.mv and cv in self.config.cv and bool(self.dynamics.acts[place[cv], place[mv]])
        )

    def matters(self, name: str, change: float) -> bool:
        return abs(change) > NEGLIGIBLE * self.config.variables[name].scale

    def controls(self, name: str) -> bool:
        return bool(self.demands.cv_on[self.edits.place[name]])

    def setpoint(self, name: str) -> float:
        return float(self.demands.setpoints[0, self.edits.place[name]])

    def movers(self, name: str) -> list[str]:
        """The free MVs that act on this CV, the strongest first."""
        place, gains = self.edits.place, self.dynamics.steady_gains
        free = [
            mv for mv, record in self.cycle.mvs.items() if record.status == "free" and self.acts(mv, name)
        ]
        return sorted(free, key=lambda mv: -abs(gains[place[name], place[mv]]))

    def farthest_off(self, name: str) -> str | None:
        """Of the CVs with setpoints that this MV acts on, the one farthest outside its tolerance now."""
        config, errors = self.config, {}
        for cv in config.setpoint_cvs:
            record, band = self.cycle.cvs[cv], config.cv[cv].band
            corrected = self.acts(name, cv) and self.controls(cv) and cv not in self.unseen
            if corrected and record.estimate is not None and record.setpoint is not None:
                errors[cv] = abs(record.estimate - record.setpoint) / band
        return max((cv for cv in errors if errors[cv] > 1), key=errors.__getitem__, default=None)

    def as_if_seen(self, demands: Demands, name: str) -> Demands:
        """With the operator's own demands on a CV that cannot be seen, and costs moving its MVs again."""
        record, edits = self.cycle.cvs[name], self.edits
        demands = edits.limit(edits.limit(demands, name, "low", record.low), name, "high", record.high)
        if record.setpoint is not None:
            demands = edits.setpoint(demands, name, record.setpoint)
        others = [edits.place[other] for other in self.unseen - {name}]
        return demands._replace(unpriced=self.dynamics.acts[others].any(axis=0) if others else None)

    def leverage(self, name: str, limited: Iterable[str] = ()) -> dict[str, float]:
        """How strongly each variable bears on this one's target, in spans per span.

        It takes the limits and setpoints that are in play as equations on the model's steady gains, with
        those of the `limited` variables. That is too rough to quote, but tells which trials are worth making.
        """
        config = self.config
        names, shares, rest = self._in_terms_of_what_binds(name, limited)
        found = dict.fromkeys(config.variables, 0.0)
        found |= zip(names, np.abs(shares).tolist(), strict=True)
        found |= zip(config.dv, np.abs(rest[len(config.mv) :]).tolist(), strict=True)
        return found | {name: max(found[name], 1.0)}

    def decided(self, name: str) -> bool:
        """Whether the limits and setpoints that are in play leave this variable little room to be elsewhere."""
        mvs = slice(len(self.config.mv))
        rest = self._in_terms_of_what_binds(name)[2]
        return bool(np.linalg.norm(rest[mvs]) <= 0.3 * np.linalg.norm(self._rows[name][mvs]))

    @cached_property
    def _rows(self) -> dict[str, Array]:
        """Each MV's and CV's steady gains from the MVs and DVs."""
        config, gains = self.config, self.dynamics.steady_gains
        rows = dict(zip(config.mv, np.eye(len(config.mv), gains.shape[1]), strict=True))
        return rows | dict(zip(config.cv, gains, strict=True))

    def _in_terms_of_what_binds(
        self, name: str, limited: Iterable[str] = ()
    ) -> tuple[list[str], Array, Array]:
        """The variables in play, the shares of their rows that come nearest to this one's, and what is left."""
        config, place, rows, ramps = self.config, self.edits.place, self._rows, self.dynamics.integrating
        in_play = {constraint.variable for constraint in self.cycle.constraints} | {*self.unseen, *limited}
        in_play |= {mv for mv in config.mv if self.cycle.mvs[mv].status not in FREE or self.rests(mv)}
        in_play |= {
            cv for cv in config.cv if self.controls(cv) and (cv in config.setpoint_cvs or ramps[place[cv]])
        }
        names, mvs = [each for each in rows if each in in_play], slice(len(config.mv))
        equations = np.array([rows[each] for each in names]).reshape(len(names), len(rows[name]))
        shares = rows[name][mvs] @ np.linalg.pinv(equations[:, mvs], 1e-6)
        return names, shares, rows[name] - shares @ equations

    def _solve(self, demands: Demands) -> dict[str, float]:
        planner, plan = self._planner, self.cycle.plan
        planner.restore({"last": plan and plan.mvs.tolist(), "errors": []})
        try:
            with np.errstate(all="ignore"):
                outcome = planner.plan(self._estimate, demands)
        except (SolverError, ModelError, ValueError, np.linalg.LinAlgError) as error:
            raise TrialError(error) from None
        u, y = outcome.u_target, outcome.y_target
        if outcome.targets:
            optimum = outcome.targets.optimum
            u = demands.u + optimum.u * [mv.scale for mv in self.config.mv.values()]
            y = optimum.y * [cv.scale for cv in self.config.cv.values()]
        return dict(zip([*self.config.mv, *self.config.cv], [*u.tolist(), *y.tolist()], strict=True))
