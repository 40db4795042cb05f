"""What is stored, and how a cycle is packed. Names are kept once per run, so that a row holds only values."""

import json
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from controller_service.config import Config
from controller_service.config.bindings import reading_keys
from controller_service.config.files import read_text
from controller_service.config.models import PythonModel
from controller_service.store.files import File
from controller_service.supervision.conditions import Condition
from controller_service.supervision.record import Cycle

FIELDS = {
    "cv": ["value", "estimate", "innovation", "setpoint", "low", "high", "target", "masked", "uncertainty"],
    "mv": ["value", "planned", "low", "high", "target", "written"],
    "dv": ["value", "used"],
    "flag": ["value"],
}
Command = tuple[str, dict[str, Any]]  # a method of Controller and its arguments; for a reload, the digest
Values = dict[str, dict[str, NDArray[np.float64]]]  # by variable, then field; NaN if missing or open


class Run(NamedTuple):
    """From one start of the service to its stop."""

    name: str
    started: float  # Unix time, like every `wall`
    speed: float
    sample_time: float
    digest: str  # of the controller file and its model, at the start
    variables: dict[str, dict[str, Any]]  # by name: its kind, unit and fields
    keys: list[str]  # of the readings

    @classmethod
    def of(cls, config: Config, started: float, speed: float, digest: str) -> "Run":
        variables = {
            name: {"kind": kind, "unit": getattr(variable, "unit", ""), "fields": fields}
            for kind, fields in FIELDS.items()
            for name, variable in getattr(config, kind).items()
        }
        keys = sorted(reading_keys(config))
        return cls(config.name, started, speed, config.sample_time, digest, variables, keys)

    @property
    def columns(self) -> list[tuple[str, str]]:
        return columns_of(self.variables)

    def shares(self, variables: Mapping[str, dict[str, Any]]) -> set[str]:
        """Those that it recorded as they are now. Numbers in a unit that a variable no longer has would mislead."""
        return {
            name
            for name, now in variables.items()
            if (then := self.variables.get(name))
            and (then["kind"], then["unit"]) == (now["kind"], now["unit"])
        }

    def places(self, variables: Mapping[str, dict[str, Any]]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """Which of these variables' columns it has, and where they are among its own."""
        shared, own = self.shares(variables), {column: i for i, column in enumerate(self.columns)}
        pairs = [
            (i, own[column])
            for i, column in enumerate(columns_of(variables))
            if column[0] in shared and column in own
        ]
        theirs, ours = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
        return theirs, ours


class Step(NamedTuple):
    """Everything that went into one `Controller.step`, exactly, and what it decided."""

    number: int
    wall: float
    time: float
    state: dict[str, Any] | None  # now and then: the controller as it was before the commands
    commands: list[Command]
    readings: dict[str, Any]
    elapsed: int
    faults: list[Condition]
    mode: str
    planned: dict[str, float | None]


class Change(NamedTuple):
    """One line of the audit trail. `old` and `new` are plain data."""

    wall: float
    user: str
    action: str
    variable: str = ""
    old: Any = None
    new: Any = None
    note: str = ""


class Checkpoint(NamedTuple):
    wall: float
    time: float  # the plant time at `wall`
    state: dict[str, Any]


def columns_of(variables: Mapping[str, dict[str, Any]]) -> list[tuple[str, str]]:
    return [(name, field) for name, variable in variables.items() for field in variable["fields"]]


def by_name(variables: Mapping[str, dict[str, Any]], table: NDArray[Any]) -> Values:
    """The columns, to the seven digits that were stored, so that 96.3 does not come back as 96.30000305."""
    values: Values = {name: {} for name in variables}
    for (name, field), numbers in zip(columns_of(variables), table.T, strict=True):
        with np.errstate(all="ignore"):
            scale = 10.0 ** np.clip(6 - np.floor(np.log10(np.abs(numbers))), 0, 60)
            values[name][field] = np.where(np.isfinite(numbers), np.round(numbers * scale) / scale, np.nan)
    return values


def digest(path: Path, config: Config) -> str:
    code = config.model.source if isinstance(config.model, PythonModel) else ""
    return File(path.name, read_text(path), model_text=code).digest


def pack(data: Any) -> bytes:
    return zlib.compress(json.dumps(data, separators=(",", ":")).encode())


def unpack(blob: bytes) -> Any:
    return json.loads(zlib.decompress(blob))


def pack_inputs(run: Run, step: Step) -> bytes:
    # A reading that was left out is not the same as a bad one; [] marks it.
    readings = [step.readings.get(key, []) for key in run.keys]
    return pack([step.commands, readings, step.elapsed, step.faults, list(step.planned.values())])


def unpack_inputs(run: Run, blob: bytes) -> dict[str, Any]:
    commands, readings, elapsed, faults, planned = unpack(blob)
    mvs = [name for name, variable in run.variables.items() if variable["kind"] == "mv"]
    return {
        "commands": [tuple(command) for command in commands],
        "readings": {key: value for key, value in zip(run.keys, readings, strict=True) if value != []},
        "elapsed": elapsed,
        "faults": [Condition(*fault) for fault in faults],
        "planned": dict(zip(mvs, planned, strict=True)),
    }


def pack_trend(cycle: Cycle, sent: Mapping[str, float]) -> bytes:
    """Numbers in single precision, in the order of `Run.columns`; then the statuses and the conditions."""
    numbers: list[float | None] = []
    for cv in cycle.cvs.values():
        numbers += (cv.value, cv.estimate, cv.innovation, cv.setpoint, cv.low, cv.high, cv.target)
        numbers += (cv.masked, cv.uncertainty)
    for name, mv in cycle.mvs.items():
        numbers += (mv.value, mv.planned, mv.low, mv.high, mv.target, sent.get(name))
    for dv in cycle.dvs.values():
        numbers += (dv.value, dv.used)
    numbers += cycle.flags.values()
    statuses = [each.status for group in (cycle.cvs, cycle.mvs, cycle.dvs) for each in group.values()]
    words = json.dumps([statuses + [""] * len(cycle.flags), cycle.conditions], separators=(",", ":"))
    with np.errstate(over="ignore"):
        return zlib.compress(np.array(numbers, dtype="<f4").tobytes() + words.encode())


def unpack_trend(columns: int, blob: bytes) -> tuple[NDArray[np.float32], list[str], list[Condition]]:
    raw = zlib.decompress(blob)
    statuses, conditions = json.loads(raw[4 * columns :])
    return np.frombuffer(raw, "<f4", columns), statuses, [Condition(*each) for each in conditions]
