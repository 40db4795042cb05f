"""Everything that is not normal in a cycle, a line for each variable, worst first."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from controller_service.config import Config
from controller_service.config.variables import Cv
from controller_service.console.answers import Severity
from controller_service.console.answers.present import Abnormal
from controller_service.supervision.conditions import Condition, Consequence
from controller_service.supervision.record import CvRecord, Cycle

# Worst first
ALARMS = ("Stops control", "Beyond limit", "Lost", "Dropped", "Bad")
WARNINGS = ("Given up", "Off setpoint", "Warning", "Windup", "Local", "Masked", "Settling", "Out")
STATES = ALARMS + WARNINGS
_OF_CONDITION = {
    "beyond_limit": "Beyond limit",
    "outside_limits": "Beyond limit",
    "reading_lost": "Lost",
    "masked_too_long": "Lost",
    "disturbance_lost": "Lost",
    "bad_readback": "Dropped",
    "readback_mismatch": "Dropped",
    "bad_reading": "Bad",
    "bad_disturbance": "Bad",
    "limit_given_up": "Given up",
    "setpoint_given_up": "Given up",
    "off_setpoint": "Off setpoint",
    "windup": "Windup",
    "local": "Local",
    "masked": "Masked",
    "guarded": "Masked",
    "settling": "Settling",
    "switched_out": "Out",
}
_NORMAL = ("good", "waiting", "unmeasured", "free", "limited")


class _Finding(NamedTuple):
    variable: str
    state: str
    sentence: str
    size: float = 0.0  # in spans; it orders those in the same state


def abnormal(config: Config, cycle: Cycle, noises: Sequence[float] = ()) -> list[Abnormal]:
    """`noises` are those that the CVs' readings have shown lately."""
    groups: defaultdict[str, list[_Finding]] = defaultdict(list)
    findings = _findings(config, cycle, dict(zip(config.cv, noises, strict=False)))
    for finding in sorted(findings, key=lambda each: (STATES.index(each.state), -each.size)):
        groups[finding.variable or finding.sentence].append(finding)
    return [
        Abnormal(
            variable=group[0].variable,
            severity="alarm" if group[0].state in ALARMS else "warn",
            state=group[0].state,
            message=" ".join(finding.sentence for finding in group),
        )
        for group in groups.values()
    ]


def severity(condition: Condition) -> Severity:
    return "alarm" if _state(condition) in ALARMS else "warn"


def _state(condition: Condition) -> str:
    if condition.consequence not in (Consequence.WARN, Consequence.DROP):
        return "Stops control"
    return _OF_CONDITION.get(condition.code, "Warning")


def _findings(config: Config, cycle: Cycle, noises: dict[str, float]) -> list[_Finding]:
    """The figures say at once what a condition says only when it has lasted, and they say by how much."""
    found = [
        each
        for name, record in cycle.cvs.items()
        for each in _of_figures(name, config.cv[name], record, noises.get(name, 0.0))
    ]
    said = {(each.variable, each.state) for each in found}
    for condition in cycle.conditions:
        if (condition.variable, _state(condition)) not in said:
            found.append(_Finding(condition.variable, _state(condition), condition.message))
    # Some statuses have no condition of their own, and without a link none has.
    said = {(each.variable, "Dropped" if each.state == "Lost" else each.state) for each in found}
    for group in (cycle.cvs, cycle.mvs, cycle.dvs):
        for name, record in group.items():
            state = record.status.capitalize()
            if record.status not in _NORMAL and not {(name, state), (name, "Dropped")} & said:
                found.append(_Finding(name, state, f"The status of {name} is {record.status}."))
    return found


def _of_figures(name: str, cv: Cv, record: CvRecord, shown_noise: float) -> Iterator[_Finding]:
    decimals = max(0, math.ceil(-math.log10(cv.scale / 1000)))

    def quantity(value: float) -> str:
        return f"{round(value, decimals):.7g} {cv.unit}".strip()

    # A CV that rides its limit reads beyond it half the time, by as much as its noise.
    noise = cv.noise or min(shown_noise, cv.noise_level)
    trusted = record.status in ("good", "waiting", "out") and not record.masked
    figures = [
        ("reads", record.value if trusted else None, 4 * noise),
        ("is estimated at", record.estimate, 2 * noise),
    ]
    for verb, value, doubt in figures:
        if value is None:
            continue
        excess = max(record.low - value, value - record.high)
        if excess > max(doubt, cv.scale / 1000):
            side, limit = (
                ("below its low", record.low) if value < record.low else ("above its high", record.high)
            )
            sentence = f"{name} {verb} {quantity(value)}, {side} limit of {quantity(limit)}."
            yield _Finding(name, "Beyond limit", sentence, excess / cv.scale)
            break
    if record.setpoint is not None and record.estimate is not None and record.status != "out":
        error = record.estimate - record.setpoint
        if abs(error) > max(2 * cv.band, 4 * cv.noise_level):
            side = "above" if error > 0 else "below"
            sentence = f"{name} is {quantity(abs(error))} {side} its setpoint of {quantity(record.setpoint)}."
            yield _Finding(name, "Off setpoint", sentence, abs(error) / cv.scale)
