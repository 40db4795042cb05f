"""All that stands between the plant and the maths, on the way in and on the way out. It needs no model."""

import math
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import asdict
from typing import Any

from controller_service.config import Config
from controller_service.config.bindings import bindings
from controller_service.models.dynamics import Dynamics
from controller_service.supervision import guard
from controller_service.supervision.conditions import RULES, Condition
from controller_service.supervision.entries import Entries
from controller_service.supervision.modes import ModeMemory, Modes
from controller_service.supervision.record import Mode
from controller_service.supervision.safe_demands import Demander
from controller_service.supervision.schedule import Schedule
from controller_service.supervision.settings import Settings
from controller_service.supervision.signals.cvs import CvDynamics, CvSensor, Expectation, Moment
from controller_service.supervision.signals.dvs import DvSensor
from controller_service.supervision.signals.formulas import Formulas
from controller_service.supervision.signals.mvs import Loop
from controller_service.supervision.signals.readings import Readings, switch
from controller_service.supervision.signals.states import Event, State
from controller_service.supervision.stages import Decision, Evidence, Inputs, Posterior, Prior


class Supervisor:
    """It keeps only what outlasts a cycle. What a cycle finds goes from stage to stage as values."""

    def __init__(self, config: Config, dynamics: Dynamics | None = None) -> None:
        """With a model's `dynamics`, it knows better what a CV can and cannot do."""
        self._config = config
        self.settings = Settings(config)
        self.schedule = Schedule(config, self.settings)
        self.modes = Modes(config)
        self.loops = {name: Loop(name, config) for name in config.mv}
        self.cvs = {name: CvSensor(name, config, _response(dynamics, i)) for i, name in enumerate(config.cv)}
        self.demander = Demander(config, self.settings, self.schedule)
        self.dvs = {name: DvSensor(name, config) for name in config.dv}
        self._formulas = Formulas(config)
        self._entries = Entries(config, self.settings, self.schedule)
        self._reported = {binding.key for binding in bindings(config).reports}
        self.time = -config.sample_time  # of the latest cycle, in plant seconds
        self._flags = dict.fromkeys(config.flag, False)
        self._trackers = [name for name, cv in config.cv.items() if cv.tracks]
        self.tracked: frozenset[str] = frozenset()  # the CVs whose setpoints followed in the latest cycle

    def read_inputs(self, readings: Readings, samples: int, faults: Sequence[Condition]) -> Inputs:
        before, self.time = self.time, self.time + samples * self._config.sample_time
        computed = self._formulas.compute(readings)
        readings, conditions = computed.over(readings), list(faults)
        if samples > 1:
            conditions.append(Condition("missed_cycles", detail=str(samples - 1)))
        # Without a link, that one cause explains all the rest.
        linked = not any(
            fault.code == "link_lost" or (not readings and RULES[fault.code].grace == "link_cycles")
            for fault in faults
        )

        if self.modes.read_enable(switch(readings.get("dcs.enable", True)) if linked else None):
            self.request(Mode.CONTROL)
        if linked:
            conditions += self.modes.enable_conditions()
            self._flags = {
                name: name in readings and switch(readings[name]) is not flag.inverted
                for name, flag in self._config.flag.items()
            }
        conditions += self._entries.read(readings, before, self.time)
        self.schedule.advance(before, self.time)

        refused = {fault.variable for fault in faults if fault.code == "write_refused"}
        starting = self.modes.wants_control
        mvs = {
            name: loop.read(
                readings,
                self.settings.values[name],
                samples,
                linked=linked,
                refused=name in refused,
                starting=starting,
            )
            for name, loop in self.loops.items()
        }
        dvs = {name: sensor.read(readings, samples) for name, sensor in self.dvs.items()}
        windows = {name: mv.window for name, mv in mvs.items() if mv.window and linked}
        if linked:
            conditions += [condition for mv in mvs.values() for condition in mv.conditions]
            if not windows:
                conditions.append(Condition("no_mvs"))
            conditions += [condition for dv in dvs.values() for condition in dv.conditions]
        signals = [(mv.commanded, mv.revision, mv.measured, mv.doubted_for) for mv in mvs.values()]
        signals += [(dv.value, dv.revision, dv.reading, dv.doubted_for) for dv in dvs.values()]
        values, revisions, doubts = [], {}, {}
        for i, (value, revision, reading, doubted_for) in enumerate(signals):
            values.append(value)
            if revision:
                revisions[i] = revision
            if doubted_for and reading is not None:
                doubts[i] = reading, doubted_for
        return Inputs(
            self.time,
            samples,
            linked,
            self._flags,
            mvs,
            dvs,
            windows,
            values,
            revisions,
            doubts,
            computed,
            computed.explain(tuple(conditions)),
        )

    def ages(self) -> list[float]:
        """The samples since each CV was last read."""
        tracks = (sensor.memory for sensor in self.cvs.values())
        return [math.inf if track.state is State.UNREAD else track.age for track in tracks]

    def screen(self, readings: Readings, inputs: Inputs, prior: Prior) -> Evidence:
        now = Moment(inputs.computed.over(readings), inputs.flags, inputs.samples, self.modes.controlling)
        cvs, conditions, any_in_use = {}, list[Condition](), False
        expectations = map(Expectation, prior.expected, prior.spread, prior.guessed or prior.expected)
        for (name, sensor), expectation in zip(self.cvs.items(), expectations, strict=True):
            settings = self.settings.values[name]
            cvs[name] = cv = sensor.screen(now, settings, expectation)
            conditions += cv.conditions
            if not settings["on"]:
                conditions.append(Condition("switched_out", name))
            any_in_use = any_in_use or (cv.known and self.settings.controls(name))
        if not any_in_use:
            conditions.append(Condition("no_cvs"))
        return Evidence(cvs, inputs.computed.explain(tuple(conditions)) if inputs.linked else ())

    def vouch(self, name: str) -> None:
        """A person, or the plant's response, says that a doubted reading is right."""
        (self.loops.get(name) or self.dvs.get(name) or self.cvs[name]).vouch()

    def learn_from(self, posterior: Posterior, evidence: Evidence) -> Evidence:
        """What the filter found out about the signals, and the setpoints that follow it."""
        for i in posterior.confirmed:
            self.vouch([*self.loops, *self.dvs][i])
        if posterior.restarted:
            evidence = self._forget_unread(evidence)
        if self._trackers:
            self._track(posterior.cvs, evidence)
        return evidence

    def _track(self, estimates: dict[str, float], evidence: Evidence) -> None:
        tracked = []
        for name in self._trackers:
            settings = self.settings.values[name]
            # A setpoint that comes with the request for control is meant for it.
            asked = self.modes.wants_control and name in self.schedule.arrived
            in_control = settings["on"] and (self.modes.controlling or asked)
            if not in_control and name in estimates and evidence.cvs[name].known:
                value = estimates[name]
                for low, high in ((settings["low"], settings["high"]), self._config.entry_limits(name)):
                    value = min(max(value, low), high)
                settings["setpoint"] = value
                tracked.append(name)
        self.tracked = frozenset(tracked)

    def _forget_unread(self, evidence: Evidence) -> Evidence:
        """An estimate that has started afresh knows nothing of the CVs that were not read just now."""
        cvs = dict(evidence.cvs)
        for name, cv in evidence.cvs.items():
            if cv.value is None and cv.state is not State.UNMEASURED:
                memory = self.cvs[name].memory
                memory.follow(Event.RESTART)
                cvs[name] = cv._replace(state=memory.state)
        return evidence._replace(cvs=cvs)

    def decide(self, conditions: tuple[Condition, ...], moves: dict[str, float], inputs: Inputs) -> Decision:
        """The mode that the conditions allow, and those of the moves that may be written."""
        verdict, writes = self.modes.decide(conditions, inputs.samples), dict[str, float]()
        if verdict.mode is Mode.CONTROL:
            admitted = guard.admit(self._config, moves, inputs)
            if isinstance(admitted, Condition):
                verdict, conditions = self.modes.shed(admitted), (*conditions, admitted)
            else:
                writes = admitted
        for name, loop in self.loops.items():
            loop.note_write(writes.get(name), verdict.mode is Mode.CONTROL)
        if verdict.mode is not Mode.CONTROL:
            self.demander.release()
        return Decision(verdict.mode, self.modes.requested, verdict.reason, verdict.shed, writes, conditions)

    def reports(self, inputs: Inputs, mode: Mode, **figures: dict[str, float]) -> dict[str, float | bool]:
        """For the tags that the file binds. `figures` are by kind, such as estimate, then by variable."""
        if not self._reported:
            return {}
        controlling = mode is Mode.CONTROL
        reports: dict[str, Any] = {"dcs.in_control": controlling, **self._entries.reports()}
        if self.modes.memory.clear_enable:
            reports["dcs.enable"] = False
        reports |= {f"{name}.in_use": controlling and name in inputs.windows for name in self.loops}
        reports |= {
            f"{name}.{kind}": value for kind, values in figures.items() for name, value in values.items()
        }
        return {key: value for key, value in reports.items() if key in self._reported}

    def request(self, mode: Mode) -> None:
        if not self.modes.controlling:
            for loop in self.loops.values():
                loop.forgive()
        self.modes.request(mode)

    def save(self) -> dict[str, Any]:
        return {
            "time": self.time,
            "units": {name: variable.unit for name, variable in self._config.variables.items()},
            "settings": self.settings.save(),
            "schedule": self.schedule.save(),
            "flags": dict(self._flags),
            "memory": {key: asdict(part.memory) for key, part in self._parts().items()},
        }

    def restore(self, saved: dict[str, Any], recent: bool) -> list[str]:
        """Returns what was set aside. What the sensors, loops and modes remember fades unless `recent`."""
        variables = self._config.variables
        changed = {
            name
            for name, unit in saved["units"].items()
            if name not in variables or variables[name].unit != unit
        }
        self.time, self.tracked = saved["time"], frozenset()
        self._flags = {name: saved["flags"].get(name, False) for name in self._flags}
        for key, part in self._parts().items():
            kind, _, name = key.partition(":")
            memory = {} if name in changed else saved["memory"].get(key, {})
            part.memory = type(part.memory)(**deepcopy(memory if recent else _lasting(kind, memory)))
        return self.settings.restore(saved["settings"]) + self.schedule.restore(saved["schedule"], changed)

    def restart(self, missed: int) -> None:
        """After the service was down: nothing is in control, nothing was written, and time has gone on."""
        before, self.time = self.time, self.time + missed * self._config.sample_time
        self._entries.restart(self.time)
        self.schedule.advance(before, self.time)
        self.modes.memory = ModeMemory()
        for loop in self.loops.values():
            loop.restart(missed)

    def _parts(self) -> dict[str, Any]:
        parts: dict[str, Any] = {"modes": self.modes, "entries": self._entries}
        parts |= {f"loop:{name}": loop for name, loop in self.loops.items()}
        parts["anchors"] = self.demander
        for name, cv in self.cvs.items():
            parts |= {f"cv:{name}": cv, f"mask:{name}": cv.mask}
            parts |= {f"jumps:{name}": cv.jumps, f"freezes:{name}": cv.freezes}
        for name, dv in self.dvs.items():
            parts |= {f"dv:{name}": dv, f"jumps:{name}": dv.jumps, f"freezes:{name}": dv.freezes}
        return parts


def _response(dynamics: Dynamics | None, cv: int) -> CvDynamics:
    if dynamics is None:
        return CvDynamics()
    return CvDynamics(
        dynamics.steepest[cv], dynamics.effective_dead_times[cv], bool(dynamics.integrating[cv])
    )


def _lasting(kind: str, memory: dict[str, Any]) -> dict[str, Any]:
    """What outlasts any downtime. Time does not mend an instrument, so that includes every doubt."""
    if kind == "cv":
        return {key: memory[key] for key in ("unusable_sample", "fault") if key in memory}
    doubting = memory.get("rejected") is not None or memory.get("repeats", 0) > 0
    return memory if doubting or kind in ("entries", "loop") else {}
