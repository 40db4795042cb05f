"""The estimator as a cycle sees it: it starts by itself, it never raises, and it can change its mind."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from copy import copy
from typing import Any

import numpy as np

from controller_service.config import Config
from controller_service.errors import InputError
from controller_service.estimation import handover
from controller_service.estimation.estimator import FAILURES, MAX_GAP, Estimator
from controller_service.estimation.lookback import Lookback, Sample, as_lists
from controller_service.models.dynamics import Dynamics
from controller_service.models.model import Array
from controller_service.supervision.conditions import Condition
from controller_service.supervision.hindsight import Hindsight
from controller_service.supervision.signals.readings import ABSURD
from controller_service.supervision.stages import Evidence, Inputs, Posterior, Prior
from controller_service.supervision.units import ModelUnits


class Observer:
    """It takes and gives engineering units. Its private methods work in the model's."""

    def __init__(self, config: Config, estimator: Estimator, dynamics: Dynamics) -> None:
        self._config, self._estimator, self._dynamics = config, estimator, dynamics
        self._nu, self._spans = len(config.mv), dynamics.scales.y.tolist()
        self._units = ModelUnits(config)
        cvs = config.cv.values()
        self._sensorless = not any(cv.measured for cv in cvs)
        self._no_prior = Prior([math.nan] * len(cvs), [cv.noise_level for cv in cvs])
        # Far enough back to see what a wrong input did to the CVs.
        delay = dynamics.tangent.longest_delay + max(config.samples(cv.delay) for cv in cvs)
        self._lookback = Lookback(estimator, min(30 + math.ceil(delay), 200))
        self._hindsight = Hindsight(config, self._lookback, dynamics)

    # One cycle.

    def predict(self, inputs: Inputs, cv_ages: Callable[[], list[float]]) -> Prior:
        """`cv_ages` gives the samples since each CV was last read."""
        try:
            return self._units.prior(self._predict(self._units.inputs(inputs), cv_ages))
        except FAILURES as error:
            return self._no_prior._replace(conditions=self._fail(error))

    def correct(self, inputs: Inputs, prior: Prior, evidence: Evidence) -> Posterior:
        if prior.conditions:
            return Posterior(None, {}, {}, conditions=prior.conditions)
        units = self._units
        try:
            return units.posterior(self._correct(units.inputs(inputs), units.evidence(evidence)))
        except FAILURES as error:
            return Posterior(None, {}, {}, conditions=self._fail(error))

    def _predict(self, inputs: Inputs, cv_ages: Callable[[], list[float]]) -> Prior:
        estimator = self._estimator
        if inputs.samples > MAX_GAP:
            estimator.reset()
        if not estimator.started:
            guessed = self._model_at_rest(*self._split(inputs)) if inputs.linked else None
            return self._no_prior._replace(guessed=guessed)
        if inputs.revisions:
            self._hindsight.revise_inputs(inputs, np.array(cv_ages()))
        expected = estimator.predict(*self._split(inputs), inputs.samples)
        return Prior(expected.tolist(), estimator.spread.tolist())

    def _correct(self, inputs: Inputs, evidence: Evidence) -> Posterior:
        estimator, cvs = self._estimator, evidence.cvs.values()
        values = [cv.value for cv in cvs]
        y = np.array(values, dtype=float)
        masked = [i for i, cv in enumerate(cvs) if cv.masked]

        restart = self._restart_needed(evidence, y) if estimator.started else None
        afresh = restart is not None or not estimator.started
        if afresh and np.isnan(y).all() and not self._sensorless:
            return Posterior(None, {}, {}, conditions=(Condition("starting"),))
        if restart:
            estimator.start_at(*self._split(inputs), y)
        elif afresh:
            estimator.start(*self._split(inputs), y)
        elif any(cv.withdrawn or cv.vouched for cv in cvs):
            self._hindsight.revise_readings(evidence)
            estimator.predict(*self._split(inputs), inputs.samples)

        estimate = estimator.correct(y)
        estimator.note_masks(masked)
        if afresh:
            self._lookback.clear()
        else:
            self._lookback.add(Sample(inputs.samples, inputs.values, values, masked))
        return Posterior(
            estimate,
            cvs=dict(zip(evidence.cvs, estimate.y.tolist(), strict=True)),
            parameters=estimator.parameters(),
            restarted=restart is not None,
            confirmed=self._hindsight.confirmed_inputs(inputs),
            conditions=(restart,) if restart else (),
            uncertainties=self._uncertainties(evidence) if None in values else {},
        )

    def _restart_needed(self, evidence: Evidence, y: Array) -> Condition | None:
        """A trusted reading may be too far from its prediction to correct for."""
        misses = [
            0.0 if cv.innovation is None or cv.vouched else abs(cv.innovation) / span
            for cv, span in zip(evidence.cvs.values(), self._spans, strict=True)
        ]
        worst = max(misses)
        absurd = worst > ABSURD and self._config.estimator.start == "readings"
        if absurd or (worst and self._estimator.overreaches(y)):
            return Condition("estimate_restarted", list(evidence.cvs)[misses.index(worst)])
        return None

    def _uncertainties(self, evidence: Evidence) -> dict[str, float]:
        """Of the CVs that were not read."""
        deviations = self._estimator.uncertainties().tolist()
        return {name: deviations[i] for i, (name, cv) in enumerate(evidence.cvs.items()) if cv.value is None}

    def _model_at_rest(self, u: list[float], d: list[float]) -> list[float] | None:
        """What the CVs would read by the model alone; None if it cannot say."""
        unread = np.full(len(self._spans), np.nan)
        try:
            # The plain filter's start, since there are no readings for offsets to settle on.
            return list(Estimator.start_at(copy(self._estimator), u, d, unread).tolist())
        except FAILURES:
            return None

    def _split(self, inputs: Inputs) -> tuple[list[float], list[float]]:
        """The MVs and the DVs."""
        return inputs.values[: self._nu], inputs.values[self._nu :]

    def _fail(self, error: Exception) -> tuple[Condition, ...]:
        self._estimator.reset()
        return (Condition("model_failed", detail=str(error)),)

    # Its state, as plain data.

    def save(self) -> dict[str, Any]:
        if not self._estimator.started:
            return {"estimator": None, "history": []}
        return {"estimator": as_lists(self._estimator.snapshot()), "history": self._lookback.save()}

    def forget(self) -> None:
        self._estimator.reset()
        self._lookback.clear()

    def restore(self, saved: Mapping[str, Any], missed: int = 0) -> None:
        """Nothing was read in the samples that were `missed` since."""
        self._estimator.restore(saved["estimator"])
        self._estimator.coast(missed)
        self._lookback.restore([] if missed else saved["history"])

    def translate(self, saved: Mapping[str, Any], missed: int, saved_by: Estimator) -> None:
        """The same, for the state of another filter: the file has changed its version since."""
        saved_by.restore(saved["estimator"])
        self._estimator.reset()
        if saved_by.started:
            with suppress(*FAILURES):
                self._estimator.take_over(saved_by)
        self._estimator.coast(missed)
        self._lookback.clear()

    # Going over to another model.

    def hand_over(self) -> handover.Handover | None:
        """The estimate, for the observer of another model; None if there is none."""
        if not self._estimator.started:
            return None
        try:
            return handover.hand_over(self._lookback, self._dynamics)
        except FAILURES as error:
            raise InputError(f"the model in force cannot give up its estimate ({error}); try again") from None

    def take_over(self, given: handover.Handover | None, controlling: bool) -> list[str]:
        """Returns what the engineer should know of the estimates. While `controlling`, none may jump."""
        self.forget()
        if given is None:
            return []
        try:
            wanted = handover.take_over(self._lookback, self._dynamics, given)
            reached = self._estimator.present().y
        except FAILURES as error:
            raise InputError(
                f"model: cannot be computed where the plant is now ({error}), so nothing was changed; "
                "check its equations and numbers"
            ) from None
        notes, modelled = [], self._model_at_rest(given.now.u, given.now.d)
        for i, (name, cv) in enumerate(self._config.cv.items()):
            if abs(reached[i] - wanted[i]) > cv.scale / 200:
                why = f"no bias or parameter within its limits explains where {name} is"
                if controlling:
                    raise InputError(
                        f"model: {why}, so the MVs would jump and nothing was changed; "
                        "check the model and [estimator], or reload in advise"
                    )
                notes.append(f"An estimate cannot be kept: {why}.")
            elif not cv.measured and modelled and abs(modelled[i] - reached[i]) > cv.scale / 50:
                notes.append(
                    f"{name} has no sensor and keeps its estimate, though the new model alone would rest elsewhere."
                    " A lab value moves it."
                )
        return notes
