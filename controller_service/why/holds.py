"""What keeps a variable's target where it is: each suspect is let go in turn, to see whether the target moves."""

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

from controller_service.mpc.demands import Demands
from controller_service.supervision.record import Constraint
from controller_service.why.figures import is_logarithmic
from controller_service.why.moment import FELT, FREE, Moment

MOST_TRIALS = 8
KEPT = ("setpoint", "level")  # holds that are not let go in a trial
STEP = 0.05  # of a span: about how far a limit is eased


class Hold(NamedTuple):
    variable: str
    kind: Literal["low", "high", "setpoint", "level", "loop", "unseen"]
    value: float = math.nan  # of the limit or the setpoint
    given_up: bool = False
    eased: float = math.nan  # the limit that was tried
    effect: float = 0.0  # of letting go, on the target in question
    allowed: bool = True  # an operator may enter `eased`
    next_limit: tuple[str, str] | None = None  # the variable and the side that would then be in the way
    gain: tuple[str, float] | None = None  # of easing a variable's own limit: on another, which is the aim


class Aim(NamedTuple):
    """What would gain if the holds were let go."""

    variable: str
    kind: Literal["low", "high", "setpoint", "cost", "rest", "balance"]


def find_holds(moment: Moment, name: str) -> tuple[list[Hold], Aim | None]:
    """The strongest first."""
    leverage = moment.leverage(name)
    suspects = sorted(_suspects(moment), key=lambda hold: (hold.variable != name, -leverage[hold.variable]))
    limits = [hold for hold in suspects if hold.kind not in KEPT]
    if any(hold[:2] == (name, "setpoint") and not hold.given_up for hold in suspects):
        limits = [hold for hold in limits if hold.variable == name]  # no other can be keeping it from there
    holds, aims = [], []
    for suspect in limits[:MOST_TRIALS]:
        hold, demands = _let_go(moment, suspect)
        targets = moment.targets_for(demands)
        effect = targets[name] - moment.targets[name]
        if name in moment.unbalanced:  # it has no resting place for the easing to move
            if hold.variable != name and (moment.acts(hold.variable, name) or moment.matters(name, effect)):
                holds.append(hold)
        elif moment.matters(name, effect):
            aim = _aim(moment, targets, hold, name)
            if aim and hold.variable == name != aim.variable and aim.kind != "balance":
                hold = hold._replace(
                    gain=(aim.variable, targets[aim.variable] - moment.targets[aim.variable])
                )
            holds.append(hold._replace(effect=effect, next_limit=_newly_met(moment, targets)))
            aims.append((abs(effect), aim))
        elif hold.variable == name or _decides_all_the_same(moment, hold, name, leverage):
            holds.append(hold)
    holds.sort(key=lambda hold: (hold.variable != name, -abs(hold.effect)))
    # A setpoint or a level that is kept ties the MVs together, whether or not anything pulls at it.
    holds += [hold for hold in suspects if hold.kind in KEPT and leverage[hold.variable] > FELT]
    aims.sort(key=lambda pair: -pair[0])
    return holds, next((aim for _, aim in aims if aim), None)


def _suspects(moment: Moment) -> Iterator[Hold]:
    config, cycle = moment.config, moment.cycle
    missed = {each.variable for each in cycle.constraints if each.kind == "setpoint"}
    if not moment.tuning.infinite:  # its plan may end anywhere, and the record does not call that a miss
        errors = {cv: abs(moment.shown_target(cv) - moment.setpoint(cv)) for cv in config.setpoint_cvs}
        missed = {cv for cv, error in errors.items() if error > config.cv[cv].band}
    for each in cycle.constraints:
        if each.kind != "setpoint":
            yield Hold(each.variable, "low" if each.kind == "low" else "high", each.value, each.given_up > 0)
    for name, mv in cycle.mvs.items():
        if mv.status not in FREE:
            yield Hold(name, "loop")
    for name, ramps in zip(config.cv, moment.dynamics.integrating, strict=True):
        if name in moment.unseen:
            yield Hold(name, "unseen")
        elif name in moment.unbalanced or not moment.controls(name):
            continue
        elif name in config.setpoint_cvs:
            yield Hold(name, "setpoint", moment.setpoint(name), name in missed)
        elif ramps:
            yield Hold(name, "level")


def _let_go(moment: Moment, hold: Hold) -> tuple[Hold, Demands]:
    name, edits = hold.variable, moment.edits
    if hold.kind == "loop":
        return hold, edits.mv_freed(moment.demands, name)
    if hold.kind == "unseen":
        return hold, moment.as_if_seen(moment.demands, name)
    low, high = moment.config.entry_limits(name)
    direction, room = (1, high - hold.value) if hold.kind == "high" else (-1, hold.value - low)
    step = _round(STEP * moment.config.variables[name].scale)
    if is_logarithmic(moment.config, name) and hold.value > 0:
        step = min(step, _round(hold.value / 10))
    allowed = room >= step / 10
    if allowed:
        step = min(step, _round(room))
    eased = float(f"{hold.value + direction * step:.12g}")
    return hold._replace(eased=eased, allowed=allowed), edits.limit(moment.demands, name, hold.kind, eased)


def _decides_all_the_same(moment: Moment, hold: Hold, name: str, leverage: dict[str, float]) -> bool:
    """For a suspect whose release leaves the target where it is."""
    if hold.kind == "unseen":  # what it stops may be nothing yet, but the target would not follow a change
        return moment.acts(name, hold.variable) or leverage[hold.variable] > FELT
    if hold.variable not in moment.config.cv:
        return False
    # Without a cost, nothing uses the room that easing gives. Tightening still shows whether the limit decides.
    tightened = moment.edits.limit(moment.demands, hold.variable, hold.kind, 2 * hold.value - hold.eased)
    return moment.matters(name, moment.targets_for(tightened)[name] - moment.targets[name])


def _newly_met(moment: Moment, targets: dict[str, float]) -> tuple[str, str] | None:
    binding = {each.variable for each in moment.cycle.constraints} | moment.unseen
    for name, target in targets.items():
        if name not in binding and moment.matters(name, target - moment.targets[name]):
            for side in ("low", "high"):
                if not moment.matters(name, target - moment.edits.limit_of(moment.demands, name, side)):
                    return name, side
    return None


def _aim(moment: Moment, targets: dict[str, float], hold: Hold, name: str) -> Aim | None:
    config = moment.config
    changes = {each: targets[each] - moment.targets[each] for each in targets}

    def mended(missed: Constraint) -> float:
        """In spans."""
        error = moment.targets[missed.variable] - missed.value
        gain = abs(error) - abs(error + changes[missed.variable])
        return gain / config.variables[missed.variable].scale if moment.matters(missed.variable, gain) else 0

    if level := next((cv for cv in moment.unbalanced if moment.acts(hold.variable, cv)), None):
        return Aim(level, "balance")
    given_up = [each for each in moment.cycle.constraints if each.given_up and each.variable != hold.variable]
    if best := max((each for each in given_up if mended(each) > 0), key=mended, default=None):
        return Aim(
            best.variable, "setpoint" if best.kind == "setpoint" else "low" if best.kind == "low" else "high"
        )
    savings = {
        each: -variable.cost * changes[each]
        for each, variable in (config.mv | config.cv).items()
        if moment.matters(each, changes[each])
    }
    if sum(savings.values()) > 0:
        return Aim(name if savings.get(name, 0) > 0 else max(savings, key=savings.__getitem__), "cost")
    for each, mv in config.mv.items():
        if mv.rest is not None and each in savings and changes[each] * (mv.rest - moment.targets[each]) > 0:
            return Aim(each, "rest")
    return None


def _round(size: float) -> float:
    """Down to 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(size) + 1e-9)
    return next(factor for factor in (5, 2, 1) if factor * power <= size * (1 + 1e-8)) * power
