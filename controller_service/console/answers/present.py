"""The controller, and its latest cycle."""

from datetime import datetime
from typing import Any

from controller_service.console.answers import Answer, Limits, Series, Severity


class Variable(Answer):
    unit: str
    description: str
    span: float
    engineering_limits: tuple[float, float]


class Cv(Variable):
    has_setpoint: bool
    interval: float | None
    """Seconds between samples, for an analyser or a lab value."""
    pair: str | None


class Controller(Answer):
    name: str
    sample_time: float
    """In seconds."""
    cvs: dict[str, Cv]
    mvs: dict[str, Variable]
    dvs: dict[str, Variable]
    grades: dict[str, dict[str, float]]
    grade_limits: dict[str, Limits]
    """By grade and then by MV or CV: [low, high], with null for an open side."""
    upsets: list[str]
    """What a demo can do to its simulated plant."""


class Entry(Answer):
    id: int
    time: float
    at: datetime
    ramp: float
    """In seconds; 0 is a step."""
    setpoints: dict[str, float]
    disturbances: dict[str, float]
    limits: Limits
    """[low, high], with null for an open side."""
    note: str


class Abnormal(Answer):
    variable: str
    """Empty for the link, the service or the optimiser."""
    severity: Severity
    state: str
    """The worst thing about it, in a word or two."""
    message: str
    """All that is wrong with it."""


class Status(Answer):
    """The latest cycle, and how the service stands now."""

    number: int
    time: float
    mode: str
    requested: str
    reason: str
    """Why the mode is not the requested one."""
    shed: str
    """The condition that ended control in this very cycle."""
    conditions: list[dict[str, str]]
    """Each with code, variable, detail, consequence and message."""
    abnormal: list[Abnormal]
    """Every variable that is not normal, and every condition of none, worst first. Empty only if all is normal."""
    writes: dict[str, float]
    estimates: dict[str, float]
    cvs: dict[str, dict[str, Any]]
    """Each with status, value, estimate, innovation, setpoint, low, high, target, masked and uncertainty."""
    mvs: dict[str, dict[str, Any]]
    """Each with status, value, planned, low, high, target and allowed."""
    dvs: dict[str, dict[str, Any]]
    """Each with status, value and used."""
    flags: dict[str, bool]
    parameters: dict[str, float | None]
    constraints: list[dict[str, Any]]
    """What binds or was given up at the target: variable, kind, value, given_up and price."""
    solver: str
    at: datetime
    age: float
    """Wall-clock seconds since the cycle's readings."""
    healthy: bool
    """Cycles keep coming."""
    connected: bool
    server: str
    """The address of the OPC UA server in use, or of the last that was."""
    speed: float | None
    """How much faster than real time the plant runs; null if it does not wait at all."""
    started: datetime
    digest: str
    """Of the controller file in force, with its Python model."""
    next_requested: str
    """The requested mode, with any request since the cycle."""
    settings: dict[str, dict[str, Any]]
    """With any change since the cycle: low, high, on and weight; for a CV also setpoint and masked."""
    schedule: list[Entry]


class Plan(Answer):
    """For each of `times`: the CVs then, and the MVs that act until then. Empty while the mode is off."""

    time: float
    times: list[float] = []
    cvs: dict[str, Series] = {}
    setpoints: dict[str, Series] = {}
    mvs: dict[str, Series] = {}
