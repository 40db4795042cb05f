"""Holds and causes as sentences for an operator."""

import math
from collections.abc import Iterator, Sequence

from controller_service.config import Config
from controller_service.config.values import format_duration
from controller_service.supervision.record import Cycle
from controller_service.why.causes import Cause
from controller_service.why.holds import Aim, Hold
from controller_service.why.past import Quiet

MOST_NAMED = 4
LOOPS = {
    "local": "is in local at the DCS",
    "windup": "is saturated at the DCS",
    "dropped": "has no trusted readback or does not follow",
    "out": "is switched out",
}
SIGNALS = {
    "masked": "is masked",
    "settling": "is not trusted yet",
    "bad": "has a bad reading",
    "unmeasured": "has no sensor",
}
EVENTS = {
    "local": "went to local at the DCS",
    "windup": "saturated at the DCS",
    "dropped": "lost its signal",
    "masked": "was masked",
    "out": "was switched out",
}
RETURNS = {"out": "was switched in", "local": "came back to remote"}


class Words:
    """About one variable, in one cycle."""

    def __init__(self, config: Config, cycle: Cycle, name: str) -> None:
        self._config, self._cycle, self._name = config, cycle, name

    def without_a_plan(self) -> list[str]:
        cycle, name = self._cycle, self._name
        if cycle.mode == "off":
            return [
                f"The controller is off, so it does not decide where {name} is.",
                *filter(None, [cycle.reason]),
            ]
        messages = [each.message for each in cycle.conditions if each.variable in ("", name)]
        return [
            f"The controller made no plan in this cycle, so {name} has no target.",
            *messages[:MOST_NAMED],
        ]

    def disturbance(self, cvs: Sequence[str]) -> list[str]:
        name, dv = self._name, self._cycle.dvs[self._name]
        text = [f"{name} is a measured disturbance, which the controller does not move."]
        if dv.status != "good":
            text.append(f"Its reading is not trusted, so {self.value(name, dv.used)} is used instead.")
        if cvs:
            text.append(f"When it changes, the controller acts for its effect on {listed(cvs)}.")
        return text

    def not_controlled(self) -> str:
        name = self._name
        if name in self._cycle.cvs:
            return f"{name} is switched out, so the controller lets it go where the other variables take it."
        return f"{name} {LOOPS[self._cycle.mvs[name].status]}, so the controller does not move it."

    def position(self, target: float, holds: list[Hold], unsettled: bool, movers: list[str]) -> Iterator[str]:
        """Where it is going, and what decides that. `movers` are the free MVs that act on it."""
        name, cycle = self._name, self._cycle
        own = {hold.kind: hold for hold in holds if hold.variable == name}
        others = [hold for hold in holds if hold.variable != name]
        if cycle.mode != "control":
            yield "The controller only advises, and writes nothing. What follows is its advice."

        where = self.value(name, target)
        if unsettled:
            now = cycle.cvs[name].estimate if name in cycle.cvs else cycle.mvs[name].value
            yield f"{name} is at {self.value(name, now or 0.0)}, and on its way to {where}."
        subject, kept = "It" if unsettled else name, "will be" if unsettled else "is"
        limit, setpoint = own.get("low") or own.get("high"), own.get("setpoint")
        if setpoint and not setpoint.given_up and "unseen" not in own:
            means = f", with {listed(movers)}" if movers else ""
            yield f"{subject} {kept} kept at its setpoint, {self.value(name, setpoint.value)}{means}."
        elif missed := next((hold for hold in (limit, setpoint) if hold and hold.given_up), None):
            wish = "reach its setpoint" if missed is setpoint else f"keep its {missed.kind} limit"
            others = [limit, *others] if limit and limit is not missed else others
            because = self._because(others) or " because no MV can take it there"
            yield f"{subject} cannot {wish}, {self.value(name, missed.value)}, and settles at {where}{because}."
        elif limit:
            yield f"{subject} {kept} held at its {limit.kind} limit, {self.value(name, limit.value)}."
        elif "loop" in own or "unseen" in own:
            yield f"{subject} {kept} held at {where}{self._because(holds)}."
        elif others:
            yield f"{subject} {kept} held at {where}{self._because(others)}."
        else:
            yield f"{subject} settles at {where}. {self._left_alone(target)}"

    def aim(self, aim: Aim) -> str:
        name = aim.variable
        if aim.kind == "cost":
            way = "higher" if (self._config.mv | self._config.cv)[name].cost < 0 else "lower"
            return f"For the lowest cost, the controller wants {name} {way}."
        if aim.kind == "rest":
            return f"The controller wants {name} nearer to its resting value."
        goal = "to its setpoint" if aim.kind == "setpoint" else f"back within its {aim.kind} limit"
        return f"The controller is trying to bring {name} {goal}."

    def easing(self, hold: Hold) -> str:
        name, verb = hold.variable, "Raising" if hold.kind == "high" else "Lowering"
        limit = f"its {hold.kind} limit" if name == self._name else f"the {hold.kind} limit of {name}"
        sentence = (
            f"{verb} {limit} by {self.amount(name, hold.eased - hold.value)} would"
            f" {'raise' if hold.effect > 0 else 'lower'} {self._name} by {self.amount(self._name, hold.effect)}"
        )
        if hold.next_limit:
            sentence += f", where {hold.next_limit[0]} meets its {hold.next_limit[1]} limit"
        return f"{sentence}." if hold.allowed else f"{sentence}; but the controller file does not allow that."

    def correcting(self, cv: str) -> str:
        record = self._cycle.cvs[cv]
        error = (record.estimate or 0.0) - (record.setpoint or 0.0)
        side = "above" if error > 0 else "below"
        return f"On the way it helps to correct {cv}, which is {self.amount(cv, error)} {side} its setpoint."

    def on_estimates(self, names: Sequence[str]) -> str:
        if len(names) > 1:
            return f"{listed(names)} are not being read, so the controller goes by their estimates."
        return (
            f"{names[0]} {SIGNALS[self._cycle.cvs[names[0]].status]}, so the controller goes by its estimate."
        )

    def since(self, quiet: Quiet, target: float, causes: list[Cause]) -> Iterator[str]:
        name, past = self._name, quiet.past
        ago = format_duration(self._cycle.time - past.history.time[past.first], 2)
        if not quiet.planned:
            if quiet.moved:
                yield f"It stood at {self.value(name, quiet.target)} {ago} ago, before the controller took over."
        elif quiet.moved:
            way = "risen" if target > quiet.target else "fallen"
            yield f"Its target has {way} by {self.amount(name, target - quiet.target)} in the last {ago}."
        else:
            yield f"Its target is where it was {ago} ago."
        rest = target - quiet.target
        for cause in causes:
            rest -= cause.effect or 0.0
        for cause in [cause for cause in causes if cause.effect][:MOST_NAMED]:
            way = "raises" if (cause.effect or 0.0) > 0 else "lowers"
            yield f"{self._event(cause)}, which {way} it by {self.amount(name, cause.effect or 0.0)}."
        if inseparable := [cause for cause in causes if not cause.effect]:
            if quiet.moved and len(inseparable) < len(causes):
                way = "rise" if rest > 0 else "fall"
                yield f"The rest, a {way} of {self.amount(name, rest)}, goes with what else has happened."
            yield from (f"{self._event(cause)}." for cause in inseparable[:MOST_NAMED])

    def value(self, name: str, value: float) -> str:
        return show(self._config, name, value)

    def amount(self, name: str, change: float) -> str:
        return f"{float(f'{abs(change):.3g}'):g} {self._config.variables[name].unit}".strip()

    def _because(self, holds: list[Hold]) -> str:
        clauses = [self._clause(hold) for hold in holds if hold.kind != "setpoint"][:MOST_NAMED]
        for given_up, how in ((False, "kept at"), (True, "brought as near as can be to")):
            names = [hold.variable for hold in holds if hold.kind == "setpoint" and hold.given_up == given_up]
            if len(names) == 1:
                clauses.append(f"{names[0]} is {how} its setpoint")
            elif names:
                clauses.append(f"{listed(names)} are {how} their setpoints")
        if len(clauses) > 1:
            clauses[-1] = f"and {clauses[-1]}"
        return f" because {', '.join(clauses)}" if clauses else ""

    def _clause(self, hold: Hold) -> str:
        name = hold.variable
        match hold.kind:
            case "loop":
                return f"{name} {LOOPS[self._cycle.mvs[name].status]}"
            case "unseen":
                return (
                    f"{name} has no trusted reading, which makes the controller keep well inside its limits"
                )
            case "level":
                return f"{name} must stay in balance"
        place = "beyond" if hold.given_up else "at"
        return f"{name} is {place} its {hold.kind} limit ({self.value(name, hold.value)})"

    def _left_alone(self, target: float) -> str:
        config, name = self._config, self._name
        if name in config.cv:
            return "That is within its limits, so it goes where the MVs take it."
        mv = config.mv[name]
        if mv.rest is not None and abs(target - mv.rest) < mv.scale / 200:
            return "That is its resting value."
        if mv.cost:
            return "No limit is in the way yet, so its cost moves it as fast as its move limit and the noise allow."
        return "No setpoint, limit or cost asks it to move."

    def _event(self, cause: Cause) -> str:
        name, old, new = cause.variable, cause.old, cause.new
        if cause.kind == "others":
            return f"{new} smaller changes came together"
        if cause.kind == "upset" and not name:
            return "The readings have wandered, from noise or a slow unmeasured drift"
        if cause.kind == "reload":
            return f"The controller file was reloaded ({new})" if new else "The controller file was reloaded"
        if isinstance(old, str) or isinstance(new, str):
            return f"{name} {EVENTS.get(str(new)) or RETURNS.get(str(old), 'got its signal back')}"
        if cause.kind == "upset":
            side = "above" if new > 0 else "below"
            return f"{name} has read {side} its prediction, from an unmeasured upset or an error in the model"
        if cause.kind == "weight":
            return f"The weight of {name} went from {old:.3g} to {new:.3g}"
        span = f"from {self.value(name, old)} to {self.value(name, new)}"
        if cause.kind == "by_hand":
            return f"{name} was moved by others {span}"
        subject = {"setpoint": f"The setpoint of {name}", "disturbance": f"The measured disturbance {name}"}
        verb = "is scheduled to go" if cause.ahead else "went"
        return f"{subject.get(cause.kind, f'The {cause.kind} limit of {name}')} {verb} {span}"


def show(config: Config, name: str, value: float) -> str:
    """With its unit, to about a thousandth of its span."""
    variable = config.variables[name]
    if math.isinf(value):
        return "none"
    decimals = math.ceil(-math.log10(variable.scale / 1000))
    return f"{round(value, decimals) + 0.0:.10g} {variable.unit}".strip()


def listed(names: Sequence[str]) -> str:
    if len(names) > MOST_NAMED:
        return f"{', '.join(names[: MOST_NAMED - 1])} and {len(names) - MOST_NAMED + 1} more"
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
