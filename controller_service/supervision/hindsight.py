"""The filter changes its mind when a signal turns out to have been wrong. Values are in the model's units."""

import numpy as np

from controller_service.config import Config
from controller_service.estimation.estimator import FAILURES
from controller_service.estimation.lookback import Lookback, Rerun, Sample
from controller_service.models.dynamics import Dynamics
from controller_service.models.model import Array
from controller_service.supervision.signals.states import Revision
from controller_service.supervision.stages import Evidence, Inputs

DECISIVE = 50  # a fall in the sum of squared, scaled innovations that noise cannot explain
TRIAL_EVERY = 5  # samples between two trials of a doubted input


class Hindsight:
    """Inputs go by their place in `Inputs.values`."""

    def __init__(self, config: Config, lookback: Lookback, dynamics: Dynamics) -> None:
        self._lookback, self._estimator = lookback, lookback.estimator
        self._spans, self._nu = dynamics.input_spans, len(config.mv)
        self._patience = config.safety.bad_reading_cycles

    # A change in what we know is no change in the plant.

    def revise_inputs(self, inputs: Inputs, cv_ages: Array) -> None:
        """Some have a new value because they were first read, lost or back, and not because they just moved."""
        by_gap: dict[float, dict[int, Revision]] = {}
        for i, revision in inputs.revisions.items():
            by_gap.setdefault(revision.samples, {})[i] = revision
        every_cv = np.ones(len(cv_ages), dtype=bool)
        for gap, revisions in by_gap.items():
            self._rebase({i: revision.known for i, revision in revisions.items()}, every_cv)
            values = {i: inputs.values[i] for i in revisions}
            recent = gap <= self._patience
            backdated = self._backdate(values, gap, recent)
            if not (backdated or recent):
                # Feedback has absorbed it in the CVs that were read meanwhile. The others learn of it now.
                self._rebase(values, cv_ages < gap)

    def confirmed_inputs(self, inputs: Inputs) -> tuple[int, ...]:
        """The doubted ones whose readings must be true, because the CVs have moved accordingly."""
        confirmed = []
        for i, doubt in inputs.doubts.items():
            if doubt.samples % TRIAL_EVERY == 0 and doubt.samples <= self._lookback.samples:
                before, after = self._trial({i: doubt.reading - inputs.values[i]}, doubt.samples)
                if after and _decisive(before, after):
                    confirmed.append(i)
        return tuple(confirmed)

    def _rebase(self, values: dict[int, float], absorbed: Array) -> None:
        """Take it that the inputs have long had these values, and leave the `absorbed` CVs as they are."""
        u, d = self._estimator.last_inputs()
        new = [values.get(i, value) for i, value in enumerate(u + d)]
        if new != u + d:
            y = np.where(absorbed, self._estimator.sensed(), np.nan)
            self._estimator.shift(new[: self._nu], new[self._nu :], y, y)
            self._lookback.clear()

    def _backdate(self, values: dict[int, float], gap: float, recent: bool) -> bool:
        """Take it that the inputs changed when we lost sight of them, if the CVs' readings bear that out."""
        changes = {i: value - self._estimator.inputs[i] for i, value in values.items()}
        if gap > self._lookback.samples or all(abs(changes[i]) < self._spans[i] / 100 for i in changes):
            return False
        before, after = self._trial(changes, gap)
        if after is None:
            return False
        borne_out = after.misfit < before.misfit if recent else _decisive(before, after)
        if borne_out:
            self._lookback.adopt(after.lookback)
        return borne_out

    def _trial(self, changes: dict[int, float], since: float) -> tuple[Rerun, Rerun | None]:
        """The last samples as they were, and with the inputs changed; None if the model cannot compute that."""

        def changed(sample: Sample, _: int) -> Sample:
            return sample._replace(inputs=[x + changes.get(i, 0.0) for i, x in enumerate(sample.inputs)])

        before = self._lookback.rerun(since)
        try:
            return before, self._lookback.rerun(since, changed)
        except FAILURES:
            return before, None

    # A reading earns trust.

    def revise_readings(self, evidence: Evidence) -> None:
        """Undo what was learnt from readings that are now withdrawn, and go straight to one that is vouched for.

        It leaves the filter at the last cycle, so this cycle's prediction must be made again.
        """
        cvs, estimator, lookback = evidence.cvs.values(), self._estimator, self._lookback

        def without_withdrawn(sample: Sample, age: int) -> Sample:
            kept = [None if age < cv.withdrawn else y for cv, y in zip(cvs, sample.y, strict=True)]
            return sample._replace(y=kept)

        lookback.adopt(lookback.rerun(max(cv.withdrawn for cv in cvs), without_withdrawn).lookback)
        if any(cv.vouched for cv in cvs):
            y = estimator.sensed()
            steps = np.array([cv.innovation if cv.vouched else 0.0 for cv in cvs], dtype=float)
            estimator.shift(*estimator.last_inputs(), y, y + steps)
            lookback.clear()


def _decisive(before: Rerun, after: Rerun) -> bool:
    """Whether the change explains most of what noise does not."""
    explained = before.misfit - after.misfit
    return explained > max(DECISIVE, 0.75 * (before.misfit - before.readings))
