"""Where a variable is going and what holds it there, as sentences for an operator."""

import math
from collections.abc import Iterable, Iterator, Sequence

from controller_service.config import Config
from controller_service.supervision.record import Cycle
from controller_service.why.figures import MOST_NAMED, amount, listed, show
from controller_service.why.holds import KEPT, Aim, Hold
from controller_service.why.moment import Moment

LOOPS = {"local": "is in local at the DCS", "windup": "is saturated at the DCS", "out": "is switched out"}
SIGNALS = {
    "masked": "is masked",
    "settling": "is not trusted yet",
    "bad": "has a bad reading",
    "unmeasured": "has no sensor",
}
# With one of these conditions the plant may not do what the target says.
DOUBTS = (
    "no_response",
    "wrong_way",
    "wrong_gain",
    "oscillating",
    "write_refused",
    "readback_differs",
    "readback_assumed",
    "doubtful_gain",
)


def without_a_plan(cycle: Cycle, name: str) -> list[str]:
    if cycle.mode == "off":
        return [
            f"The controller is off, so it does not decide where {name} is.",
            *filter(None, [cycle.reason]),
        ]
    messages = [each.message for each in cycle.conditions if each.variable in ("", name)]
    return [f"The controller made no plan in this cycle, so {name} has no target.", *messages[:MOST_NAMED]]


def disturbance(config: Config, cycle: Cycle, name: str, cvs: Sequence[str]) -> list[str]:
    dv = cycle.dvs[name]
    text = [f"{name} is a measured disturbance, which the controller does not move."]
    if dv.status != "good":
        text.append(f"Its reading is not trusted, so {show(config, name, dv.used)} is used instead.")
    elif cvs:
        text.append(f"When it changes, the controller allows for its effect on {listed(cvs)}.")
    return text


def not_controlled(cycle: Cycle, name: str) -> str:
    if name in cycle.cvs:
        return f"{name} is switched out, so the controller lets it go where the other variables take it."
    return f"{name} {_loop(cycle, name)}, so the controller does not move it."


class Words:
    """About one variable, in a cycle with a plan."""

    def __init__(self, moment: Moment, name: str) -> None:
        self._moment, self._config, self._cycle, self._name = moment, moment.config, moment.cycle, name
        self._advising = moment.cycle.mode != "control"

    def position(self, holds: list[Hold], away: bool) -> Iterator[str]:
        """Where it is going, and what decides that. `away` says that it is not there now."""
        moment, name = self._moment, self._name
        now = moment.present(name)
        if self._advising:
            yield "The controller only advises, and writes nothing. What follows is its advice."
        if name in moment.unbalanced:
            yield f"{name} will keep ramping{self._because(holds) or ' because the MVs cannot balance it'}."
        elif away and now is not None:
            going = "would go" if self._advising else "on its way"
            yield f"{name} is at {self._value(name, now)}, and {going} to {self._target}."
            yield from self._destination("It", "would" if self._advising else "will", "there", holds)
        else:
            yield from self._destination(name, "would" if self._advising else "", f"at {self._target}", holds)

    def aim(self, aim: Aim) -> str:
        name = aim.variable
        if aim.kind == "cost":
            way = "higher" if (self._config.mv | self._config.cv)[name].cost < 0 else "lower"
            return f"For the lowest cost, the controller wants {name} {way}."
        if aim.kind == "rest":
            return f"The controller wants {name} nearer to its resting value."
        if aim.kind == "balance":
            return f"The controller is trying to stop {name} from ramping."
        goal = "to its setpoint" if aim.kind == "setpoint" else f"back within its {aim.kind} limit"
        return f"The controller is trying to bring {name} {goal}."

    def easing(self, hold: Hold, roughly: bool) -> str:
        name, verb = hold.variable, "Raising" if hold.kind == "high" else "Lowering"
        limit = f"the {hold.kind} limit of {name}"
        by = "by about" if roughly else "by"
        effects = " and ".join(
            f"{'raise' if effect > 0 else 'lower'} {each} {by} {amount(self._config, each, effect)}"
            for each, effect in filter(None, [(self._name, hold.effect), hold.gain])
        )
        sentence = f"{verb} {limit} by {amount(self._config, name, hold.eased - hold.value)} would {effects}"
        if hold.next_limit:
            sentence += f", where {hold.next_limit[0]} meets its {hold.next_limit[1]} limit"
        return f"{sentence}." if hold.allowed else f"{sentence}; but the controller file does not allow that."

    def correcting(self, cv: str) -> str:
        record = self._cycle.cvs[cv]
        error = (record.estimate or 0.0) - (record.setpoint or 0.0)
        off = f"{amount(self._config, cv, error)} {'above' if error > 0 else 'below'}"
        return f"On the way {self._name} helps to correct {cv}, which is {off} its setpoint."

    def caveats(self, deciding: Iterable[str]) -> Iterator[str]:
        """What the controller does not know about the variables that decide."""
        cycle, deciding = self._cycle, set(deciding)
        if unseen := [cv for cv in cycle.cvs if cv in deciding & self._moment.unseen]:
            yield self._unseen(unseen)
        seen = deciding - self._moment.unseen
        estimated = [cv for cv, record in cycle.cvs.items() if cv in seen and record.status in SIGNALS]
        if len(estimated) > 1:
            yield f"{listed(estimated)} are not being read, so the controller goes by their estimates."
        elif estimated:
            state = SIGNALS[cycle.cvs[estimated[0]].status]
            yield f"{estimated[0]} {state}, so the controller goes by its estimate."
        if lost := [dv for dv, record in cycle.dvs.items() if dv in deciding and record.status != "good"]:
            yield f"With no trusted reading of {listed(lost)}, a change there is not seen coming."
        doubts = [each for each in cycle.conditions if each.code in DOUBTS and each.variable in deciding]
        yield from (each.message for each in doubts[:2])

    @property
    def _target(self) -> str:
        return self._value(self._name, self._moment.shown_target(self._name))

    def _value(self, name: str, value: float) -> str:
        return show(self._config, name, value)

    def _destination(self, subject: str, modal: str, where: str, holds: list[Hold]) -> Iterator[str]:
        moment, name = self._moment, self._name
        own = {hold.kind: hold for hold in holds if hold.variable == name}
        others = [hold for hold in holds if hold.variable != name]
        limit, setpoint = own.get("low") or own.get("high"), own.get("setpoint")
        it_is = f"{subject} {modal} be" if modal else f"{subject} is"
        settles = f"{modal} settle {where}" if modal else f"settles {where}"
        means = f", with {listed(movers)}" if (movers := moment.movers(name)) else ""

        if "unseen" in own:
            yield f"{subject} has no trusted reading. Its estimate {settles}."
        elif "loop" in own:
            yield f"{subject} is saturated at the DCS, so it is moved one way only. It {settles}."
        elif setpoint and not setpoint.given_up:
            which = "setpoint" if setpoint.value == self._cycle.cvs[name].setpoint else "scheduled setpoint"
            yield f"{it_is} kept at its {which}, {self._value(name, setpoint.value)}{means}."
        elif missed := next((hold for hold in (limit, setpoint) if hold and hold.given_up), None):
            wish = "reach its setpoint" if missed is setpoint else f"keep its {missed.kind} limit"
            cannot = f"{subject} cannot {wish}, {self._value(name, missed.value)},"
            because = self._because([limit, *others] if limit and limit is not missed else others)
            if moment.tuning.infinite:
                yield f"{cannot} and {settles}{because or ' because no MV can take it that far'}."
            else:
                yield f"{cannot} within the horizon{because}. Its plan ends {where}."
        elif limit and self._has_margin(limit):
            inside = f"inside its {limit.kind} limit, {self._value(name, limit.value)}"
            yield f"{it_is} held {where}, {inside}, by a margin for noise."
        elif limit:
            yield f"{it_is} held at its {limit.kind} limit, {self._value(name, limit.value)}."
        elif "level" in own:
            yield f"{it_is} kept in balance {where}{means}."
            if name in moment.buffers:
                yield "It takes up surges, and is drawn back slowly to the middle of its range."
        elif moment.rests(name):
            yield f"{it_is} at its resting value, {self._target}."
        elif others and (moment.decided(name) or any(hold.kind not in KEPT for hold in others)):
            verb = f"{it_is} held {where}" if name in self._config.mv else f"{subject} {settles}"
            yield f"{verb}{self._because(others)}."
        elif others and name in self._config.mv:
            cvs = listed([hold.variable for hold in others])
            yield f"{subject} {settles}. It shares the control of {cvs} with other MVs."
        else:
            yield f"{subject} {settles}. {self._left_alone()}"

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
                return f"{name} {_loop(self._cycle, name)}"
            case "unseen":
                return f"{name} has no trusted reading"
            case "level":
                return f"{name} must stay in balance"
        return f"{name} {self._standing(hold)} {hold.kind} limit ({self._value(name, hold.value)})"

    def _standing(self, hold: Hold) -> str:
        """A limit binds at the target, but the operator sees where the variable is now."""
        name = hold.variable
        if hold.value != getattr((self._cycle.mvs | self._cycle.cvs)[name], hold.kind):
            return "has a scheduled"
        if hold.given_up:
            return "cannot keep its"
        now, near = self._moment.present(name), self._config.variables[name].scale / 25
        beyond = 0.0 if now is None else (now - hold.value) * (1 if hold.kind == "high" else -1)
        if abs(beyond) <= near:
            return "is at its"
        if not self._moment.away(name, near):
            return "is as near as noise allows to its"
        if beyond > 0:
            return "must come back to its"
        return "would reach its" if self._advising else "is heading for its"

    def _has_margin(self, limit: Hold) -> bool:
        """The optimum is on the limit, but the target stops short by what noise could account for."""
        name = limit.variable
        return abs(self._moment.shown_target(name) - limit.value) > self._config.variables[name].scale / 100

    def _unseen(self, names: list[str]) -> str:
        records = [self._cycle.cvs[name] for name in names]
        limited = any(math.isfinite(record.low) or math.isfinite(record.high) for record in records)
        it = "it" if len(names) == 1 else "them"
        care = f"takes {it} no more than halfway to a limit" if limited else f"holds {it} by the model alone"
        return (
            f"Without a reading of {listed(names)}, the controller {care},"
            f" and no cost moves the MVs that act on {it}."
        )

    def _left_alone(self) -> str:
        config, name = self._config, self._name
        if name in config.cv:
            record = self._cycle.cvs[name]
            if math.isinf(record.low) and math.isinf(record.high):
                return "It has no setpoint and no limits, so it goes where the MVs take it."
            return "That is within its limits, so it goes where the MVs take it."
        if config.mv[name].cost:
            return "No limit is in the way yet, so its cost moves it as fast as its move limit and the noise allow."
        return "No setpoint, limit or cost asks it to move."


def _loop(cycle: Cycle, name: str) -> str:
    if cycle.mvs[name].status in LOOPS:
        return LOOPS[cycle.mvs[name].status]
    if any(each[:2] == ("readback_mismatch", name) for each in cycle.conditions):
        return "does not follow what is written"
    return "has no trusted readback"
