"""What the filter was told lately, so that it can be told again when some of that turns out to be wrong."""

from collections.abc import Callable, Iterator, Mapping
from copy import copy
from typing import Any, NamedTuple

import numpy as np

from controller_service.estimation.estimator import Estimator, Parts
from controller_service.models.model import Array


class Sample(NamedTuple):
    elapsed: int  # samples since the one before
    inputs: list[float]  # the MVs, then the DVs
    y: list[float | None]  # None where no reading was used
    masked: list[int]  # CVs


class Stretch(NamedTuple):
    start: Parts  # the filter before the first sample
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
        self.stretches: list[Stretch] = []

    @property
    def samples(self) -> int:
        """How far it reaches back now."""
        return sum(sample.elapsed for sample in self._all())

    def clear(self) -> None:
        """Begin again from the filter as it stands."""
        self.stretches = [Stretch(self.estimator.snapshot(), [])] if self.estimator.started else []

    def add(self, sample: Sample) -> None:
        """Once the filter has been corrected with it."""
        last = self.stretches[-1]
        last.samples.append(sample)
        if len(last.samples) >= self.depth:
            self.stretches = [last, Stretch(self.estimator.snapshot(), [])]

    def rerun(self, since: float = 0, edit: Callable[[Sample, int], Sample] | None = None) -> Rerun:
        """Run another filter through it all. The last `since` samples are edited, and their misfit is summed.

        `edit` also gets the sample's age; the latest is 0.
        """
        twin, samples = self.rewind()
        lookback = Lookback(twin, self.depth)
        lookback.clear()
        age, misfit, readings = self.samples, 0.0, 0
        for sample in samples:
            age -= sample.elapsed
            if edit and age < since:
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
        """Go on from where a rerun has ended."""
        self.estimator.restore(other.estimator.snapshot())
        self.stretches = other.stretches

    def rewind(self) -> tuple[Estimator, list[Sample]]:
        """Another filter, as this one was at the beginning; and the samples since."""
        twin = copy(self.estimator)
        twin.restore(self.stretches[0].start)
        return twin, list(self._all())

    def retell(self, samples: list[Sample]) -> None:
        """Begin again from the filter as it stands, and run it through these samples."""
        self.stretches = [Stretch(self.estimator.snapshot(), samples)]
        self.adopt(self.rerun().lookback)

    def save(self) -> list[dict[str, Any]]:
        return [
            {"start": as_lists(start), "samples": [list(sample) for sample in samples]}
            for start, samples in self.stretches
        ]

    def restore(self, saved: list[dict[str, Any]]) -> None:
        self.clear()
        if saved:
            self.stretches = [
                Stretch(
                    {name: np.array(values, dtype=float) for name, values in stretch["start"].items()},
                    [Sample(*sample) for sample in stretch["samples"]],
                )
                for stretch in saved
            ]

    def _all(self) -> Iterator[Sample]:
        return (sample for stretch in self.stretches for sample in stretch.samples)


def as_lists(snapshot: Mapping[str, Array]) -> dict[str, Any]:
    return {name: values.tolist() for name, values in snapshot.items()}
