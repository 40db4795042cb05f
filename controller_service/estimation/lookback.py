"""What the filter was told lately, so that it can be told again when some of that turns out to be wrong."""

from collections.abc import Callable, Iterator, Mapping
from copy import copy
from typing import Any, NamedTuple

import numpy as np

from controller_service.estimation.estimator import Estimator
from controller_service.models.model import Array


class Sample(NamedTuple):
    elapsed: int
    inputs: list[float]  # the MVs, then the DVs
    y: list[float | None]
    masked: list[int]  # CVs


class Stretch(NamedTuple):
    start: dict[str, Array]  # the filter before the first sample
    samples: list[Sample]


class Rerun(NamedTuple):
    lookback: "Lookback"  # with a filter of its own
    misfit: float  # the squared innovations of the edited samples, each over its variance
    readings: int  # in that sum


class Lookback:
    """It always reaches back between one and two times `depth` cycles, or else to the last `clear`."""

    def __init__(self, estimator: Estimator, depth: int) -> None:
        self.estimator, self.depth = estimator, depth
        self._nu = estimator.system.model.layout.nu
        self._stretches: list[Stretch] = []

    @property
    def samples(self) -> int:
        """How far it reaches back now."""
        return sum(sample.elapsed for sample in self._all())

    def clear(self) -> None:
        """Begin again from the filter as it stands."""
        self._stretches = [Stretch(self.estimator.snapshot(), [])] if self.estimator.started else []

    def add(self, sample: Sample) -> None:
        """Once the filter has been corrected with it."""
        last = self._stretches[-1]
        last.samples.append(sample)
        if len(last.samples) >= self.depth:
            self._stretches = [last, Stretch(self.estimator.snapshot(), [])]

    def rerun(self, since: float, edit: Callable[[Sample, int], Sample]) -> Rerun:
        """Run another filter, editing the last `since` samples. `edit` also gets the age; the latest is 0."""
        twin, samples = self.rewind()
        lookback, age, misfit, readings = Lookback(twin, self.depth), self.samples, 0.0, 0
        lookback.clear()
        for sample in samples:
            age -= sample.elapsed
            if age < since:
                sample = edit(sample, age)
            y = np.array(sample.y, dtype=float)
            expected = twin.predict(sample.inputs[: self._nu], sample.inputs[self._nu :], sample.elapsed)
            if age < since:
                misfit += float(np.nansum(((y - expected) / twin.spread) ** 2))
                readings += len(y) - sample.y.count(None)
            twin.correct(y)
            twin.note_masks(sample.masked)
            lookback.add(sample)
        return Rerun(lookback, misfit, readings)

    def adopt(self, other: "Lookback") -> None:
        self.estimator.restore(other.estimator.snapshot())
        self._stretches = other._stretches

    def rewind(self) -> tuple[Estimator, list[Sample]]:
        """Another filter, as this one was at the beginning; and the samples since."""
        twin = copy(self.estimator)
        twin.restore(self._stretches[0].start)
        return twin, list(self._all())

    def retell(self, samples: list[Sample]) -> None:
        """Begin again from the filter as it stands, and run it through these samples."""
        self._stretches = [Stretch(self.estimator.snapshot(), samples)]
        self.adopt(self.rerun(0, lambda sample, _: sample).lookback)

    def save(self) -> list[dict[str, Any]]:
        return [
            {"start": as_lists(start), "samples": [list(sample) for sample in samples]}
            for start, samples in self._stretches
        ]

    def restore(self, saved: list[dict[str, Any]]) -> None:
        self.clear()
        if saved:
            self._stretches = [
                Stretch(
                    {name: np.array(values, dtype=float) for name, values in stretch["start"].items()},
                    [Sample(*sample) for sample in stretch["samples"]],
                )
                for stretch in saved
            ]

    def _all(self) -> Iterator[Sample]:
        return (sample for stretch in self._stretches for sample in stretch.samples)


def as_lists(snapshot: Mapping[str, Array]) -> dict[str, Any]:
    return {name: values.tolist() for name, values in snapshot.items()}
