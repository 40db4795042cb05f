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
from controller_service.estimation.estimator import MAX_GAP, Estimator
from controller_service.estimation.lookback import Lookback, Rerun, Sample, as_lists
from controller_service.models.dynamics import Dynamics
from controller_service.models.model import Array, ModelError
from controller_service.supervision.conditions import Condition
from controller_service.supervision.signals.readings import ABSURD
from controller_service.supervision.signals.states import Revision
from controller_service.supervision.stages import Evidence, Inputs, Posterior, Prior
from controller_service.supervision.units import ModelUnits

FAILURES = (ModelError, np.linalg.LinAlgError)
DECISIVE = 50  # a fall in the sum of squared, scaled innovations that noise cannot explain
TRIAL_EVERY = 5  # samples between two trials of a doubted input


class Observer:
    def __init__(self, config: Config, estimator: Estimator, dynamics: Dynamics) -> None:
        self._config, self._estimator, self._nu = config, estimator, len(config.mv)
        self._dynamics, self._input_spans = dynamics, dynamics.input_spans
        self._units = ModelUnits(config)
        self._spans = dynamics.scales.y.tolist()
        self._sensorless = not any(cv.measured for cv in config.cv.values())
        self._nothing = Prior([math.nan] * len(config.cv), [cv.noise_level for cv in config.cv.values()])
        # Far enough back to see what a wrong input did to the CVs.
        delay = dynamics.tangent.longest_delay + max(config.samples(cv.delay) for cv in config.cv.values())
        self._lookback = Lookback(estimator, min(30 + math.ceil(delay), 200))

    def predict(self, inputs: Inputs, ages: Callable[[], list[float]]) -> Prior:
        """`ages` gives the samples since each CV was last read."""
        return self._units.prior(self._predict(self._units.inputs(inputs), ages))

    def correct(self, inputs: Inputs, prior: Prior, evidence: Evidence) -> Posterior:
        if prior.conditions:
            return Posterior(None, {}, {}, conditions=prior.conditions)
        units = self._units
        return units.posterior(self._correct(units.inputs(inputs), units.evidence(evidence)))

    # From here on, values are in the model's units.

    def _predict(self, inputs: Inputs, ages: Callable[[], list[float]]) -> Prior:
        estimator = self._estimator
        if inputs.samples > MAX_GAP:
            estimator.reset()
        if not estimator.started:
            return self._nothing._replace(guessed=self._guess(inputs))
        try:
            if inputs.revisions:
                self._revise(inputs, np.array(ages()))
            return Prior(self._advance(inputs).tolist(), estimator.spread.tolist())
        except FAILURES as error:
            return self._nothing._replace(conditions=self._fail(error))

    def _correct(self, inputs: Inputs, evidence: Evidence) -> Posterior:
        estimator, lookback = self._estimator, self._lookback
        values = [cv.value for cv in evidence.cvs.values()]
        y = np.array(values, dtype=float)
        masked = [i for i, cv in enumerate(evidence.cvs.values()) if cv.masked]
        try:
            conditions = self._beyond_correcting(evidence, y) if estimator.started else ()
            if conditions or not estimator.started:
                if np.isnan(y).all() and not self._sensorless:
                    return Posterior(None, {}, {}, conditions=(Condition("starting"),))
                start = estimator.start_at if conditions else estimator.start
                start(inputs.values[: self._nu], inputs.values[self._nu :], y)
                estimate = estimator.correct(y)
                estimator.note_masks(masked)
                lookback.clear()
            else:
                self._reconsider(inputs, evidence)
                estimate = estimator.correct(y)
                estimator.note_masks(masked)
                lookback.add(Sample(inputs.samples, inputs.values, values, masked))
        except FAILURES as error:
            return Posterior(None, {}, {}, conditions=self._fail(error))
        cvs = dict(zip(evidence.cvs, estimate.y.tolist(), strict=True))
        return Posterior(
            estimate,
            cvs,
            estimator.parameters(),
            restarted=bool(conditions),
            confirmed=self._confirmed(inputs),
            conditions=conditions,
            uncertainties=self._uncertainties(evidence),
        )

    def _uncertainties(self, evidence: Evidence) -> dict[str, float]:
        unread = {name: i for i, (name, cv) in enumerate(evidence.cvs.items()) if cv.value is None}
        if not unread:
            return {}
        deviations = np.sqrt(np.abs(self._estimator.variances())).tolist()
        return {name: deviations[i] for name, i in unread.items()}

    def save(self) -> dict[str, Any]:
        if not self._estimator.started:
            return {"estimator": None, "history": []}
        return {"estimator": as_lists(self._estimator.snapshot()), "history": self._lookback.save()}

    def restore(self, saved: Mapping[str, Any] | None, missed: int = 0, by: Estimator | None = None) -> None:
        """It was saved `by` another filter, if the file has changed its version since."""
        (by or self._estimator).restore(saved["estimator"] if saved else None)
        if by:
            self._estimator.reset()
            with suppress(*FAILURES):
                if by.started:
                    self._estimator.take_over(by)
        self._estimator.coast(missed)
        self._lookback.restore(saved["history"] if saved and not missed and not by else [])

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
        self.restore(None)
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
        notes, alone = [], self._rest(given.now.u + given.now.d) or self._nothing.expected
        estimates = zip(wanted, reached, alone, self._spans, strict=True)
        for (name, cv), (old, new, modelled, span) in zip(self._config.cv.items(), estimates, strict=True):
            if abs(new - old) > span / 200:
                why = f"no bias or parameter within its limits explains where {name} is"
                if controlling:
                    raise InputError(
                        f"model: {why}, so the MVs would jump and nothing was changed; "
                        "check the model and [estimator], or reload in advise"
                    )
                notes.append(f"An estimate cannot be kept: {why}.")
            elif not cv.measured and abs(modelled - new) > span / 50:
                notes.append(
                    f"{name} has no sensor and keeps its estimate, though the new model alone would rest elsewhere."
                    " A lab value moves it."
                )
        return notes

    def _guess(self, inputs: Inputs) -> list[float] | None:
        return self._rest(inputs.values) if inputs.linked else None

    def _rest(self, inputs: list[float]) -> list[float] | None:
        """Where the model alone would rest."""
        u, d, unread = inputs[: self._nu], inputs[self._nu :], np.array(self._nothing.expected)
        try:
            return list(Estimator.start_at(copy(self._estimator), u, d, unread).tolist())
        except FAILURES:
            return None

    def _advance(self, inputs: Inputs) -> Array:
        return self._estimator.predict(inputs.values[: self._nu], inputs.values[self._nu :], inputs.samples)

    # A change in what we know is no change in the plant.

    def _revise(self, inputs: Inputs, ages: Array) -> None:
        """Inputs have a new value because they were first read, lost or back, and not because they just moved."""
        everywhere = np.ones(len(ages), dtype=bool)
        gaps: dict[float, dict[int, Revision]] = {}
        for i, revision in inputs.revisions.items():
            gaps.setdefault(revision.samples, {})[i] = revision
        for gap, revisions in gaps.items():
            self._rebase({i: revision.known for i, revision in revisions.items()}, everywhere)
            values = {i: inputs.values[i] for i in revisions}
            recent = gap <= self._config.safety.bad_reading_cycles
            if not self._backdate(values, gap, recent) and not recent:
                # Feedback has absorbed it in the CVs that were read meanwhile. The others learn of it now.
                self._rebase(values, ages < gap)

    def _rebase(self, values: dict[int, float], absorbed: Array) -> None:
        """Take it that the inputs have long had these values, and leave the `absorbed` CVs as they are."""
        estimator = self._estimator
        old = estimator.inputs[: len(self._input_spans)].tolist()
        new = [values.get(i, value) for i, value in enumerate(old)]
        if new != old:
            y = np.where(absorbed, estimator.sensed(), np.nan)
            estimator.shift(new[: self._nu], new[self._nu :], y, y)
            self._lookback.clear()

    def _backdate(self, values: dict[int, float], gap: float, recent: bool) -> bool:
        """Take it that the inputs changed when we lost sight of them, if the CVs' readings bear that out."""
        changes = {i: value - self._estimator.inputs[i] for i, value in values.items()}
        if gap > self._lookback.samples or all(abs(changes[i]) < self._input_spans[i] / 100 for i in changes):
            return False
        before, after = self._trial(changes, gap)
        if after and (after.misfit < before.misfit if recent else _decisive(before, after)):
            self._lookback.adopt(after.lookback)
            return True
        return False

    def _confirmed(self, inputs: Inputs) -> tuple[int, ...]:
        """The doubted inputs whose readings must be true, because the CVs have moved accordingly."""
        confirmed = []
        for i, (reading, age) in inputs.doubts.items():
            if age % TRIAL_EVERY == 0 and age <= self._lookback.samples:
                before, after = self._trial({i: reading - inputs.values[i]}, age)
                if after and _decisive(before, after):
                    confirmed.append(i)
        return tuple(confirmed)

    def _trial(self, changes: dict[int, float], since: float) -> tuple[Rerun, Rerun | None]:
        """The last samples as they were, and with the inputs changed; None if the model cannot compute that."""

        def changed(sample: Sample, _: int) -> Sample:
            return sample._replace(inputs=[x + changes.get(i, 0.0) for i, x in enumerate(sample.inputs)])

        before = self._lookback.rerun(since, lambda sample, _: sample)
        try:
            return before, self._lookback.rerun(since, changed)
        except FAILURES:
            return before, None

    # A reading earns trust.

    def _reconsider(self, inputs: Inputs, evidence: Evidence) -> None:
        """Undo what was learnt from readings that are now withdrawn, and go straight to one that is vouched for."""
        cvs, estimator, lookback = evidence.cvs.values(), self._estimator, self._lookback
        if not any(cv.withdrawn or cv.vouched for cv in cvs):
            return

        def without(sample: Sample, age: int) -> Sample:
            return sample._replace(
                y=[None if age < cv.withdrawn else y for cv, y in zip(cvs, sample.y, strict=True)]
            )

        lookback.adopt(lookback.rerun(max(cv.withdrawn for cv in cvs), without).lookback)
        if any(cv.vouched for cv in cvs):
            y, old = estimator.sensed(), estimator.inputs[: len(inputs.values)].tolist()
            steps = np.array([cv.innovation if cv.vouched else 0.0 for cv in cvs], dtype=float)
            estimator.shift(old[: self._nu], old[self._nu :], y, y + steps)
            lookback.clear()
        self._advance(inputs)

    def _beyond_correcting(self, evidence: Evidence, y: Array) -> tuple[Condition, ...]:
        """If so, the estimate must start afresh."""
        misses = [
            0.0 if cv.innovation is None or cv.vouched else abs(cv.innovation) / span
            for cv, span in zip(evidence.cvs.values(), self._spans, strict=True)
        ]
        worst = max(misses)
        absurd = worst > ABSURD and self._config.estimator.start == "readings"
        if absurd or (worst and self._estimator.overreaches(y)):
            return (Condition("estimate_restarted", list(evidence.cvs)[misses.index(worst)]),)
        return ()

    def _fail(self, error: Exception) -> tuple[Condition, ...]:
        self._estimator.reset()
        return (Condition("model_failed", detail=str(error)),)


def _decisive(before: Rerun, after: Rerun) -> bool:
    """Whether the change explains most of what noise does not."""
    gain = before.misfit - after.misfit
    return gain > max(DECISIVE, 0.75 * (before.misfit - before.readings))
