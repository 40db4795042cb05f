"""What has changed since a variable was last quiet, as sentences for an operator."""

from collections.abc import Iterator

from controller_service.config.values import format_duration
from controller_service.why.changes import Cause
from controller_service.why.figures import MOST_NAMED, amount, show
from controller_service.why.moment import Moment
from controller_service.why.past import Quiet

EVENTS = {
    "local": "went to local at the DCS",
    "windup": "saturated at the DCS",
    "dropped": "lost its signal",
    "masked": "was masked",
    "out": "was switched out",
}
RETURNS = {
    "out": "was switched in",
    "local": "came back to remote",
    "windup": "came out of saturation",
    "masked": "was unmasked",
}


class Recap:
    def __init__(self, moment: Moment, name: str, quiet: Quiet) -> None:
        self._moment, self._config, self._name, self._quiet = moment, moment.config, name, quiet

    def of_target(self, target: float) -> Iterator[str]:
        config, name, quiet = self._config, self._name, self._quiet
        past = quiet.past
        ago, modes = self._ago(past.first), past.history.mode[past.first : past.last]
        if quiet.stood is not None:
            when = f"{ago} ago" if quiet.planned else "just now"
            yield f"{name} stood at {show(config, name, quiet.stood)} until the controller took over, {when}."
        if not quiet.planned:
            return
        if quiet.moved:
            way = "risen" if target > quiet.target else "fallen"
            yield f"The target of {name} has {way} by {amount(config, name, target - quiet.target)} in the last {ago}."
        elif quiet.unsettled and quiet.stood is None and modes[0] != "control" and "control" in modes:
            yield f"Control began {self._ago(past.first + modes.index('control'))} ago."
        elif quiet.stood is None:
            yield f"The target of {name} is where it was {ago} ago."

    def of_causes(self, target: float, causes: list[Cause]) -> Iterator[str]:
        config, name, quiet = self._config, self._name, self._quiet
        moved = target - quiet.target if quiet.planned and quiet.moved else 0.0
        rest = moved - sum(cause.effect or 0.0 for cause in causes)
        shares = [cause for cause in causes if cause.effect]
        inseparable = [cause for cause in causes if not cause.effect]
        for cause in shares[:MOST_NAMED]:
            way = "raises" if (cause.effect or 0.0) > 0 else "lowers"
            yield f"{self._event(cause)}, which {way} it by {amount(config, name, cause.effect or 0.0)}."
        the_rest = f"The rest, a {'rise' if rest > 0 else 'fall'} of {amount(config, name, rest)},"
        if moved and not causes:
            yield f"No entry, disturbance or upset stands out, so that is most likely {self._innocent()}."
        elif moved and shares and inseparable:
            yield f"{the_rest} goes with what else has happened."
        elif shares and abs(rest) > abs(moved) / 4 > 0:
            yield f"{the_rest} cannot be traced to any one thing."
        yield from (f"{self._event(cause)}." for cause in inseparable[:MOST_NAMED])

    def _innocent(self) -> str:
        past = self._quiet.past
        if self._name in self._moment.buffers:
            return "its slow return to mid-range"
        if past.young and past.first < self._moment.tuning.horizon / 10:
            return "the estimates settling after the start"
        return "noise or a slow drift"

    def _ago(self, index: int) -> str:
        return format_duration(self._moment.cycle.time - self._quiet.past.history.time[index], 2)

    def _event(self, cause: Cause) -> str:
        config, name, old, new = self._config, cause.variable, cause.old, cause.new
        meanwhile = " for a while" if cause.when == "passed" else ""
        if cause.kind == "others":
            return f"{new} smaller changes came together" if new != 1 else "One smaller change was made"
        if cause.kind == "reload":
            return f"The controller file was reloaded ({new})" if new else "The controller file was reloaded"
        if isinstance(old, str) or isinstance(new, str):
            return f"{name} {EVENTS.get(str(new)) or RETURNS.get(str(old), 'got its signal back')}{meanwhile}"
        if cause.kind == "upset":
            side = "above" if new > 0 else "below"
            return f"{name} has read {side} its prediction, from an unmeasured upset or an error in the model"
        if cause.kind == "weight":
            return f"The weight of {name} went from {old:.3g} to {new:.3g}"
        span = f"from {show(config, name, old)} to {show(config, name, new)}"
        if cause.kind == "by_hand":
            return f"{name} was moved by others {span}"
        subject = {"setpoint": f"The setpoint of {name}", "disturbance": f"The measured disturbance {name}"}
        verb = "is scheduled to go" if cause.when == "ahead" else "went"
        return f"{subject.get(cause.kind, f'The {cause.kind} limit of {name}')} {verb} {span}{meanwhile}"
