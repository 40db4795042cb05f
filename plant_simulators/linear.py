"""Plants that are a matrix of first-order lags with dead time."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from plant_simulators.process import Description


class LinearPlant:
    """Exact at the samples, whatever the dead times.

    `responses[cv][input]` is (gain, lag, dead time), in minutes; the inputs are the MVs, then the DVs.
    `noise` is each CV's standard deviation.
    """

    def __init__(self, description: Description, responses: ArrayLike, noise: ArrayLike, seed: int) -> None:
        self.description = description
        gain, lag, delay = np.moveaxis(np.asarray(responses, dtype=float), -1, 0)
        period = description.sample_time / 60
        whole, fraction = np.divmod(delay / period, 1)
        # Within one sample a response sees the older input for `fraction` of the time, then the newer one.
        self._decay = np.exp(-period / lag)
        late = np.exp(-(1 - fraction) * period / lag)
        self._newer, self._older = gain * (1 - late), gain * (late - self._decay)
        self._age = whole.astype(int)
        self._inputs = description.mvs + description.dvs
        self._history = np.zeros((self._age.max() + 2, len(self._inputs)))
        self._state = np.zeros_like(gain)
        self._given = {v.name: v.nominal for v in description.dvs + description.flags}
        self._random, self._deviation = np.random.default_rng(seed), np.asarray(noise, dtype=float)
        self._noise = self._random.normal(0, self._deviation)

    def advance(self, mvs: Mapping[str, float]) -> None:
        values = {**self._given, **mvs}
        self._history[1:] = self._history[:-1]
        self._history[0] = [values[v.name] - v.nominal for v in self._inputs]
        columns = np.arange(len(self._inputs))
        newer, older = self._history[self._age, columns], self._history[self._age + 1, columns]
        self._state = self._decay * self._state + self._newer * newer + self._older * older
        self._noise = self._random.normal(0, self._deviation)

    def measurements(self) -> dict[str, float]:
        return self._cvs(self._noise) | self._given

    def true_values(self) -> dict[str, float]:
        return self._cvs(0.0) | {dv.name: self._given[dv.name] for dv in self.description.dvs}

    def set(self, name: str, value: float) -> None:
        self._given[name] = value

    def _cvs(self, noise: ArrayLike) -> dict[str, float]:
        deviations = np.add(self._state.sum(axis=1), noise).tolist()
        return {cv.name: cv.nominal + y for cv, y in zip(self.description.cvs, deviations, strict=True)}
