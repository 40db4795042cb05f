"""One cycle, stage by stage, and the state that outlasts it. No socket, clock or database."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from controller_service import saved_state
from controller_service.config import Config
from controller_service.config.bindings import reading_keys
from controller_service.engine import Engine
from controller_service.estimation.estimator import MAX_GAP
from controller_service.estimation.handover import Handover
from controller_service.observer import Observer
from controller_service.optimiser import Optimiser
from controller_service.supervision.conditions import Condition
from controller_service.supervision.record import Cycle
from controller_service.supervision.recorder import record
from controller_service.supervision.signals.readings import Readings
from controller_service.supervision.stages import Evidence, Inputs, Posterior, Problem, Proposal
from controller_service.supervision.supervisor import Supervisor
from controller_service.supervision.symptoms import Symptoms


class Legacy(NamedTuple):
    """What a controller leaves to that of a changed file. It shares nothing with either."""

    state: dict[str, Any]
    states: tuple[object, ...]  # what its filter's states mean
    estimate: Handover | None


class Pipeline:
    """All that is built from one controller file. A reload replaces it whole."""

    def __init__(self, config: Config, engine: Engine) -> None:
        self.config, self.engine = config, engine
        self.reading_keys = reading_keys(config)
        self.supervisor = Supervisor(config, engine.dynamics)
        self._observer = Observer(config, engine.estimator, engine.dynamics)
        self._optimiser = Optimiser(config, engine.planner)
        self._symptoms = Symptoms(config, self.supervisor.settings, engine.dynamics, engine.planner.tuning)
        self._number = 0
        self.problem: Problem | None = None  # of the latest cycle, if it planned

    @np.errstate(all="ignore")  # every result is checked for being finite instead
    def step(self, readings: Readings, elapsed: int, faults: Sequence[Condition]) -> Cycle:
        supervisor, observer = self.supervisor, self._observer
        self._number += 1

        inputs = supervisor.read_inputs(readings, elapsed, faults)  # the MVs, the DVs and the switches
        prior = observer.predict(inputs, supervisor.cv_ages)  # what each CV should read
        evidence = supervisor.screen(readings, inputs, prior)  # which of their readings to believe
        posterior = observer.correct(inputs, prior, evidence)  # the estimate
        evidence = supervisor.learn_from(posterior, evidence)
        proposal = self._propose(inputs, evidence, posterior)  # the target and the moves
        symptoms = self._symptoms.watch(inputs, evidence, posterior, proposal, supervisor.modes.controlling)

        conditions = (
            inputs.conditions + evidence.conditions + posterior.conditions + proposal.conditions + symptoms
        )
        decision = supervisor.decide(conditions, proposal.moves, inputs)  # the mode and the writes
        return record(self._number, supervisor, inputs, evidence, posterior, proposal, decision)

    def _propose(self, inputs: Inputs, evidence: Evidence, posterior: Posterior) -> Proposal:
        engine, supervisor = self.engine, self.supervisor
        if not (posterior.estimate and inputs.windows and supervisor.modes.wants_plan):
            self.problem = None
            return self._optimiser.idle()
        asked = supervisor.demander.ask(
            inputs, evidence, posterior.cvs, engine.dynamics, engine.planner.tuning
        )
        self.problem = Problem(posterior.estimate, asked)
        return self._optimiser.propose(self.problem, inputs)

    # Its state, as plain data.

    def save(self) -> dict[str, Any]:
        return {
            "version": saved_state.VERSION,
            "fingerprint": self.engine.fingerprint,
            "file_version": self.config.version,
            "number": self._number,
            "supervisor": self.supervisor.save(),
            **self._observer.save(),
            "symptoms": self._symptoms.save(),
            "planner": self.engine.planner.save(),
        }

    def restore(self, state: Mapping[str, Any], downtime: float | None) -> list[str]:
        """As `Controller.restore`."""
        state, engine = saved_state.current(state), self.engine
        missed = 0 if downtime is None else max(0, round(self.config.samples(downtime)) - 1)
        recent = missed <= min(engine.planner.tuning.horizon, MAX_GAP)
        same_model = state["fingerprint"] == engine.fingerprint

        notes = self.supervisor.restore(state["supervisor"], recent)
        if not (same_model and recent):
            self._observer.forget()
        elif state["file_version"] == self.config.version:
            self._observer.restore(state, missed)
        else:
            self._observer.translate(state, missed, engine.estimator_of(state["file_version"]))
        uninterrupted = same_model and downtime is None
        self._symptoms.restore(state["symptoms"] if uninterrupted else None)
        engine.planner.restore(state["planner"] if uninterrupted else None)
        self._number = state["number"]
        if downtime is not None:
            self.supervisor.restart(missed)
        if not same_model:
            notes.append("The model or the estimator has changed, so the estimate starts afresh.")
        return notes

    # Going over to a changed file.

    @np.errstate(all="ignore")
    def hand_over(self) -> Legacy:
        return Legacy(self.save(), self.engine.states, self._observer.hand_over())

    @np.errstate(all="ignore")
    def take_over(self, legacy: Legacy) -> list[str]:
        """Returns what did not carry over."""
        state = legacy.state
        notes = self.supervisor.restore(state["supervisor"], recent=True)
        if legacy.states == self.engine.states:
            self._observer.restore(state)
            self._symptoms.restore(state["symptoms"])
        else:
            notes += self._observer.take_over(legacy.estimate, self.supervisor.modes.controlling)
            # These were judged by the old gains.
            self._symptoms.restore(state["symptoms"] | {"mvs": None, "gains": None})
        self.engine.planner.restore(state["planner"])
        self._number = state["number"]
        return notes
