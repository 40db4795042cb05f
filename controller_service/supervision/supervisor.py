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
from controller_service.supervision.signals.cvs import CvDynamics, CvSensor, CvSignal, Expectation, Moment
from controller_service.supervision.signals.dvs import DvSensor, DvSignal
from controller_service.supervision.signals.formulas import Formulas
from controller_service.supervision.signals.mvs import Loop, MvSignal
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
        self.cvs = {
            name: CvSensor(name, config, _cv_dynamics(dynamics, i)) for i, name in enumerate(config.cv)
        }
        self.demander = Demander(config, self.settings, self.schedule)
        self.dvs = {name: DvSensor(name, config) for name in config.dv}
        self._formulas = Formulas(config)
        self._entries = Entries(config, self.settings, self.schedule)
        self._reported = {binding.key for binding in bindings(config).reports}
        self.time = -config.sample_time  # of the latest cycle, in plant seconds
        self._flags = dict.fromkeys(config.flag, False)
        self._trackers = [name for name, cv in config.cv.items() if cv.tracks]
        self.tracked: frozenset[str] = frozenset()  # the CVs whose setpoints followed in the latest cycle

    # The stages of a cycle, in their order.

    def read_inputs(self, readings: Readings, samples: int, faults: Sequence[Condition]) -> Inputs:
        before = self.time
        self.time += samples * self._config.sample_time
        computed = self._formulas.compute(readings)
        readings = computed.over(readings)
        linked = not _link_is_lost(readings, faults)
        conditions = list(faults)
        if samples > 1:
            conditions.append(Condition("missed_cycles", detail=str(samples - 1)))

        conditions += self._read_switches(readings, linked)
        conditions += self._entries.read(readings, before, self.time)
        self.schedule.advance(before, self.time)

        mvs = self._read_loops(readings, samples, linked, faults)
        dvs = {name: sensor.read(readings, samples) for name, sensor in self.dvs.items()}
        windows = {}
        if linked:  # without a link, that one cause explains all the rest
            windows = {name: mv.window for name, mv in mvs.items() if mv.window}
            for mv in mvs.values():
                conditions += mv.conditions
            if not windows:
                conditions.append(Condition("no_mvs"))
            for dv in dvs.values():
                conditions += dv.conditions

        signals: list[MvSignal | DvSignal] = [*mvs.values(), *dvs.values()]
        return Inputs(
            time=self.time,
            samples=samples,
            linked=linked,
            flags=self._flags,
            mvs=mvs,
            dvs=dvs,
            windows=windows,
            values=[mv.commanded for mv in mvs.values()] + [dv.value for dv in dvs.values()],
            revisions={i: signal.revision for i, signal in enumerate(signals) if signal.revision},
            doubts={i: signal.doubt for i, signal in enumerate(signals) if signal.doubt},
            computed=computed,
            conditions=computed.explain(tuple(conditions)),
        )

    def _read_switches(self, readings: Readings, linked: bool) -> list[Condition]:
        """The enable switch and the flags. Without a link, the flags stay as they were."""
        enable = switch(readings.get("dcs.enable", True)) if linked else None
        switched_on = self.modes.read_enable(enable)
        if switched_on:
            self.request(Mode.CONTROL)
        if not linked:
            return []
        # A flag that cannot be read counts as raised.
        self._flags = {
            name: name in readings and switch(readings[name]) is not flag.inverted
            for name, flag in self._config.flag.items()
        }
        return self.modes.enable_conditions()

    def _read_loops(
        self, readings: Readings, samples: int, linked: bool, faults: Sequence[Condition]
    ) -> dict[str, MvSignal]:
        refused = {fault.variable for fault in faults if fault.code == "write_refused"}
        mvs, may_write = {}, self.modes.wants_control
        for name, loop in self.loops.items():
            settings = self.settings.values[name]
            mvs[name] = loop.read(
                readings, settings, samples, linked=linked, refused=name in refused, may_write=may_write
            )
        return mvs

    def cv_ages(self) -> list[float]:
        """The samples since each CV was last read."""
        tracks = (sensor.memory for sensor in self.cvs.values())
        return [math.inf if track.state is State.UNREAD else track.age for track in tracks]

    def screen(self, readings: Readings, inputs: Inputs, prior: Prior) -> Evidence:
        now = Moment(inputs.computed.over(readings), inputs.flags, inputs.samples, self.modes.controlling)
        guesses = prior.guessed or prior.expected
        cvs: dict[str, CvSignal] = {}
        conditions: list[Condition] = []
        for i, (name, sensor) in enumerate(self.cvs.items()):
            settings = self.settings.values[name]
            cvs[name] = sensor.screen(
                now, settings, Expectation(prior.expected[i], prior.spread[i], guesses[i])
            )
            conditions += cvs[name].conditions
            if not settings["on"]:
                conditions.append(Condition("switched_out", name))
        if not any(cv.known and self.settings.controls(name) for name, cv in cvs.items()):
            conditions.append(Condition("no_cvs"))
        return Evidence(cvs, inputs.computed.explain(tuple(conditions)) if inputs.linked else ())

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
                within_limits = min(max(estimates[name], settings["low"]), settings["high"])
                lowest, highest = self._config.entry_limits(name)
                settings["setpoint"] = min(max(within_limits, lowest), highest)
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
        verdict = self.modes.decide(conditions, inputs.samples)
        writes: dict[str, float] = {}
        if verdict.mode is Mode.CONTROL:
            admitted = guard.admit(self._config, moves, inputs)
            if isinstance(admitted, Condition):
                verdict = self.modes.shed(admitted)
                conditions += (admitted,)
            else:
                writes = admitted
        in_control = verdict.mode is Mode.CONTROL
        for name, loop in self.loops.items():
            loop.note_write(writes.get(name), in_control)
        if not in_control:
            self.demander.release()
        return Decision(verdict.mode, self.modes.requested, verdict.reason, verdict.shed, writes, conditions)

    def reports(
        self, inputs: Inputs, mode: Mode, estimates: dict[str, float], targets: dict[str, float]
    ) -> dict[str, float | bool]:
        """For the tags that the file binds."""
        if not self._reported:
            return {}
        controlling = mode is Mode.CONTROL
        reports: dict[str, float | bool] = {"dcs.in_control": controlling, **self._entries.reports()}
        if self.modes.memory.clear_enable:
            reports["dcs.enable"] = False
        for name in self.loops:
            reports[f"{name}.in_use"] = controlling and name in inputs.windows
        for name, estimate in estimates.items():
            reports[f"{name}.estimate"] = estimate
        for name, target in targets.items():
            reports[f"{name}.target"] = target
        return {key: value for key, value in reports.items() if key in self._reported}

    # What people ask of it.

    def vouch(self, name: str) -> None:
        """A person, or the plant's response, says that a doubted reading is right."""
        signal = self.loops.get(name) or self.dvs.get(name) or self.cvs[name]
        signal.vouch()

    def request(self, mode: Mode) -> None:
        if not self.modes.controlling:
            for loop in self.loops.values():
                loop.forgive()
        self.modes.request(mode)

    # Its state, as plain data.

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
            if not recent:
                memory = _lasting(kind, memory)
            memory_class = type(part.memory)
            part.memory = memory_class(**deepcopy(memory))
        return self.settings.restore(saved["settings"]) + self.schedule.restore(saved["schedule"], changed)

    def restart(self, missed: int) -> None:
        """After the service was down: nothing is in control, nothing was written, and time has gone on."""
        before = self.time
        self.time += missed * self._config.sample_time
        self._entries.restart(self.time)
        self.schedule.advance(before, self.time)
        self.modes.memory = ModeMemory()
        for loop in self.loops.values():
            loop.restart(missed)

    def _parts(self) -> dict[str, Any]:
        """All that has a `memory`, by its key in a saved state."""
        parts: dict[str, Any] = {"modes": self.modes, "entries": self._entries}
        parts |= {f"loop:{name}": loop for name, loop in self.loops.items()}
        parts["anchors"] = self.demander
        for name, cv in self.cvs.items():
            parts |= {f"cv:{name}": cv, f"mask:{name}": cv.mask}
            parts |= {f"jumps:{name}": cv.jumps, f"freezes:{name}": cv.freezes}
        for name, dv in self.dvs.items():
            parts |= {f"dv:{name}": dv, f"jumps:{name}": dv.jumps, f"freezes:{name}": dv.freezes}
        return parts


def _link_is_lost(readings: Readings, faults: Sequence[Condition]) -> bool:
    for fault in faults:
        if fault.code == "link_lost" or (not readings and RULES[fault.code].grace == "link_cycles"):
            return True
    return False


def _cv_dynamics(dynamics: Dynamics | None, cv: int) -> CvDynamics:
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
