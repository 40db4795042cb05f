"""Which limits bind at the target, what was given up, and what that costs."""

from collections.abc import Iterator

import numpy as np

from controller_service.config import Config
from controller_service.models.model import Array
from controller_service.mpc.demands import Demands
from controller_service.mpc.planner import Outcome
from controller_service.mpc.target import TOUCHING
from controller_service.supervision.conditions import Condition
from controller_service.supervision.record import Constraint
from controller_service.supervision.stages import Inputs, SafeDemands

MISSED = 10 * TOUCHING  # of a span


class Explainer:
    def __init__(self, config: Config) -> None:
        self._config, self._mvs, self._cvs = config, list(config.mv), list(config.cv)
        self._spans = {name: variable.scale for name, variable in config.variables.items()}
        self._mv_spans = np.array([mv.scale for mv in config.mv.values()])
        self._cv_spans = np.array([cv.scale for cv in config.cv.values()])
        self._raised: set[tuple[str, str]] = set()  # codes and variables, in the last cycle

    def explain(
        self, outcome: Outcome, asked: SafeDemands, inputs: Inputs
    ) -> tuple[tuple[Constraint, ...], tuple[Condition, ...]]:
        demands, targets = asked.demands, outcome.targets
        # A guarded CV's limits and setpoint are not the operator's, so they explain nothing.
        switched_in = {name for name, on in zip(self._cvs, demands.cv_on.tolist(), strict=True) if on}
        constraints = self._constraints(outcome, demands, (switched_in - asked.guarded) | set(inputs.windows))

        conditions: list[Condition] = []
        if targets and targets.ramps is not None:
            conditions += self._unbalanced(targets.ramps, demands, len(outcome.y))
        if targets and targets.dependent:
            conditions.append(Condition("dependent"))
        for constraint in constraints:
            if constraint.given_up and constraint.variable in self._config.cv:
                conditions += self._given_up(constraint, demands)
        if outcome.failures:
            conditions.append(Condition("solver_fallback", detail=outcome.failures[0]))
        self._raised = {(condition.code, condition.variable) for condition in conditions}
        return tuple(constraints), tuple(conditions)

    def _constraints(self, outcome: Outcome, demands: Demands, in_use: set[str]) -> list[Constraint]:
        mv_low, mv_high, cv_low, cv_high = demands.mv_low, demands.mv_high, demands.cv_low, demands.cv_high
        if demands.scheduled:  # the target is that of the horizon's end
            mv_low, mv_high = demands.scheduled.mvs[:, -1]
            cv_low, cv_high = demands.scheduled.cvs[:, -1]
        if outcome.targets is None:  # the end of a finite plan need not have reached its setpoints
            found = self._limits(self._mvs, outcome.u_target, mv_low, mv_high, None)
            found += self._limits(self._cvs, outcome.y_target, cv_low, cv_high, None)
        else:
            optimum = outcome.targets.optimum
            u, y = demands.u + optimum.u * self._mv_spans, optimum.y * self._cv_spans
            found = self._limits(self._mvs, u, mv_low, mv_high, optimum.mv_prices)
            found += self._limits(self._cvs, y, cv_low, cv_high, optimum.cv_prices)
            found += self._missed_setpoints(y, demands.setpoints[-1])
        return [constraint for constraint in found if constraint.variable in in_use]

    def _limits(
        self, names: list[str], targets: Array, lows: Array, highs: Array, prices: Array | None
    ) -> list[Constraint]:
        found = []
        rows = zip(names, targets.tolist(), lows.tolist(), highs.tolist(), strict=True)
        for i, (name, target, low, high) in enumerate(rows):
            if low - target > target - high:
                kind, limit, beyond = "low", low, low - target
            else:
                kind, limit, beyond = "high", high, target - high
            span = self._spans[name]
            if beyond > MISSED * span:
                found.append(Constraint(name, kind, limit, given_up=beyond, price=None))
            elif beyond > -TOUCHING * span:
                price = None if prices is None else float(prices[i]) / span
                found.append(Constraint(name, kind, limit, given_up=0.0, price=price))
        return found

    def _missed_setpoints(self, targets: Array, setpoints: Array) -> Iterator[Constraint]:
        for name, target, setpoint in zip(self._cvs, targets.tolist(), setpoints.tolist(), strict=True):
            missed = abs(target - setpoint)
            if missed > MISSED * self._spans[name] and name in self._config.setpoint_cvs:
                yield Constraint(name, "setpoint", setpoint, given_up=missed, price=None)

    def _given_up(self, constraint: Constraint, demands: Demands) -> Iterator[Condition]:
        name, cv = constraint.variable, self._config.cv[constraint.variable]
        if constraint.kind == "setpoint":
            code, least = "setpoint_given_up", cv.band
        else:
            code, least = "limit_given_up", cv.band / 10
        if constraint.given_up > least + self._hysteresis(
            code, name, demands.cv_noise[self._cvs.index(name)]
        ):
            detail = f"{constraint.kind} {constraint.value:g}, by {constraint.given_up:.3g} {cv.unit}"
            yield Condition(code, name, detail.strip())

    def _unbalanced(self, ramps: Array, demands: Demands, samples: int) -> Iterator[Condition]:
        for i in np.flatnonzero(demands.cv_on & (np.abs(ramps) > 1e-7)):
            name, travel = self._cvs[i], abs(ramps[i]) * samples * self._cv_spans[i]
            if travel > self._hysteresis("unbalanced", name, 4 * demands.cv_noise[i]):
                yield Condition("unbalanced", name)

    def _hysteresis(self, code: str, name: str, noise: float) -> float:
        """Noise alone moves the target a little, and a condition that flickers is soon ignored."""
        return 0.0 if (code, name) in self._raised else 2 * noise
