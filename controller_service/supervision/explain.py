"""Which limits bind at the target, what was given up, and what that costs."""

import math

from controller_service.config import Config
from controller_service.mpc.planner import Outcome
from controller_service.supervision.conditions import Condition
from controller_service.supervision.record import Constraint
from controller_service.supervision.supervisor import Supervisor

TOUCHING = 1e-4  # of a span


class Explainer:
    def __init__(self, config: Config) -> None:
        self._config, self._cvs = config, list(config.cv)
        self._mv_spans, self._cv_spans = (
            [v.scale for v in group.values()] for group in (config.mv, config.cv)
        )

    def explain(
        self, outcome: Outcome, setpoints: list[float], supervisor: Supervisor
    ) -> tuple[Constraint, ...]:
        """`setpoints` are those at the end of the horizon. Conditions go to the supervisor."""
        targets, conditions, settings = outcome.targets, supervisor.conditions, supervisor.settings.values
        mv_prices, cv_prices = targets.prices if targets and targets.prices else (None, None)
        found = []
        for names, values, spans, prices, in_use in (
            (self._config.mv, outcome.u_target, self._mv_spans, mv_prices, None),
            (self._cvs, outcome.y_target, self._cv_spans, cv_prices, supervisor.cv_on),
        ):
            for i, (name, value, span) in enumerate(zip(names, values.tolist(), spans, strict=True)):
                if not (in_use[i] if in_use else name in supervisor.windows):
                    continue
                low, high = settings[name]["low"], settings[name]["high"]
                kind, limit, beyond = (
                    ("low", low, low - value) if low - value > value - high else ("high", high, value - high)
                )
                if beyond > -TOUCHING * span:
                    missed = beyond if beyond > 10 * TOUCHING * span else 0.0
                    price = None if prices is None or missed else float(prices[i]) / span
                    found.append(Constraint(name, kind, limit, missed, price))

        if targets:  # the end of a finite plan need not have reached its setpoints
            for name, value, setpoint, span, on in zip(
                self._cvs, outcome.y_target.tolist(), setpoints, self._cv_spans, supervisor.cv_on, strict=True
            ):
                if on and not math.isnan(setpoint) and abs(value - setpoint) > 10 * TOUCHING * span:
                    found.append(Constraint(name, "setpoint", setpoint, abs(value - setpoint), None))
            conditions += [Condition("unbalanced", self._cvs[i]) for i in targets.unbalanced]
            conditions += [Condition("dependent")] * targets.dependent
        for name, kind, limit, missed, _ in found:
            cv = self._config.cv.get(name)
            # Noise alone moves the target a little, and a condition that flickers is soon ignored.
            if cv and missed > (cv.band if kind == "setpoint" else cv.band / 10):
                code = "setpoint_given_up" if kind == "setpoint" else "limit_given_up"
                conditions.append(
                    Condition(code, name, f"{kind} {limit:g}, by {missed:.3g} {cv.unit}".strip())
                )
        if outcome.failures:
            conditions.append(Condition("solver_fallback", detail=outcome.failures[0]))
        return tuple(found)
