"""Parameters, noises and drifts together, by maximum likelihood: linearise along the data, maximise, and repeat.

The unknowns x stack the parameters, each over its size; the lags that `trajectory` allows for; and the logarithms
of the noises and of the drifts. Since the filter predicts each reading from earlier ones, the estimates hold in
closed loop too.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from controller_service.calibration.data import Data
from controller_service.calibration.document import Changes, Document, Key
from controller_service.calibration.likelihood import Filter, Likelihood, Point, Prior, covariance
from controller_service.calibration.misfit import Misfit, error_terms, find_misfit
from controller_service.calibration.noises import Deviation, with_drifts, without_speeds
from controller_service.calibration.parameters import FittedParameter, Parameter, judge
from controller_service.calibration.trajectory import linearise_along
from controller_service.config.models import PythonModel
from controller_service.engine import Engine
from controller_service.errors import InputError
from controller_service.estimation.augmented import AugmentedModel
from controller_service.models.model import Array, ModelError

MOST_ROUNDS = 12
RANGE = np.log(1e4)  # within which a noise or a drift is sought, to each side of where it starts
STRIDE = 0.5  # of a parameter's size: how far one linearisation is trusted at first
SETTLED = 0.5  # a fall in the cost below which another linearisation changes nothing that matters
FAILURES = (ModelError, InputError, np.linalg.LinAlgError)


class Fit(NamedTuple):
    parameters: list[FittedParameter]
    noises: dict[str, Deviation]  # by measured CV
    drifts: dict[str, Deviation]  # by the names that `check` shows
    misfit: float  # the share by which the plant's responses differ from the equations', if the data show any


class Fitter:
    def __init__(
        self,
        document: Document,
        fixed: Changes,
        parameters: list[Parameter],
        noises: Mapping[str, float],
        drifts: Mapping[str, float],
    ) -> None:
        """The file with the `fixed` changes is fitted, starting from these noises and drifts."""
        self._document, self._parameters = document, parameters
        self._fixed = {**fixed, **without_speeds(document.original)}
        self._cvs, self._causes = list(noises), list(drifts)
        self._sizes = np.array([each.size for each in parameters])
        lags = np.zeros(len(document.original.variables) if parameters else 0)
        self._p = slice(len(parameters))
        self._lags = slice(self._p.stop, self._p.stop + len(lags))
        self._noises = slice(self._lags.stop, self._lags.stop + len(noises))
        self._drifts = slice(self._noises.stop, None)

        logs = np.log([*noises.values(), *drifts.values()])
        self._first = np.r_[[each.value / each.size for each in parameters], lags, logs]
        self._low = np.r_[[each.low / each.size for each in parameters], lags - np.inf, logs - RANGE]
        self._high = np.r_[[each.high / each.size for each in parameters], lags + np.inf, logs + RANGE]
        self._prior = Prior(self._first, np.r_[np.ones(self._lags.stop), np.zeros(len(logs))])

    def fit(self, data: Data, counted: Array) -> Fit:
        likelihood = self._linearised(self._first, data, counted)
        point = best = likelihood.at(self._first)
        stride = np.full(len(point.x), np.inf)
        stride[self._p] = STRIDE
        for _ in range(MOST_ROUNDS):
            low, high = np.maximum(self._low, point.x - stride), np.minimum(self._high, point.x + stride)
            best = likelihood.maximise(point, low, high, self._prior)
            if self._cost(point) - self._cost(best) < SETTLED:
                break
            try:
                there = self._linearised(best.x, data, counted)
                trial = there.at(best.x)
            except FAILURES:
                trial = None
            if trial and self._cost(trial) < self._cost(point):
                likelihood, point, best = there, trial, trial
            elif self._parameters:
                stride[self._p], best = max(np.abs(best.x - point.x)[self._p].max() / 3, 1e-6), point
            else:
                break
        if not self._parameters:
            return self._judged(best, Misfit(0.0, np.zeros((0, 0))))
        terms = error_terms(data, Engine(self._document.original).dynamics)
        return self._judged(best, find_misfit(best, self._prior, likelihood.effects(best.x, terms)))

    def _cost(self, point: Point) -> float:
        return point.cost + self._prior.cost(point.x)

    def _linearised(self, x: Array, data: Data, counted: Array) -> Likelihood:
        changes: dict[Key, float | None] = dict(self._fixed)
        for parameter, value in zip(self._parameters, x[self._p].tolist(), strict=True):
            changes[parameter.key] = min(max(value * parameter.size, parameter.low), parameter.high)
        for name, noise in zip(self._cvs, np.exp(x[self._noises]).tolist(), strict=True):
            changes["cv", name, "noise"] = noise
        config = with_drifts(self._document.config(changes), self._drifts_at(x))
        if self._parameters:  # a fixed tangent does not show what they do
            tuning = config.tuning.model_copy(update={"prediction": "linearised"})
            config = config.model_copy(update={"tuning": tuning})
        engine = Engine(config)
        system, measured = engine.estimator.system, [name in self._cvs for name in config.cv]
        names = list(config.model.parameters) if isinstance(config.model, PythonModel) else []
        steps = linearise_along(data, config, system, [names.index(each.name) for each in self._parameters])

        def filter_at(trial: Array) -> Filter:
            r, Q = engine.estimator.r.copy(), system.Q
            r[measured] = np.exp(2 * trial[self._noises])
            if (trial[self._drifts] != x[self._drifts]).any():
                other = with_drifts(config, self._drifts_at(trial))
                Q = AugmentedModel(other, system.model, engine.dynamics, engine.filter_defaults).Q
            return Filter(np.r_[(trial - x)[self._p] * self._sizes, trial[self._lags]], r, Q)

        return Likelihood(steps, counted, filter_at)

    def _drifts_at(self, x: Array) -> dict[str, float]:
        return dict(zip(self._causes, np.exp(x[self._drifts]).tolist(), strict=True))

    def _judged(self, point: Point, misfit: Misfit) -> Fit:
        spread, p = covariance(point, self._prior), self._p
        by_chance, by_misfit = spread[p, p], misfit.covariance[p, p]
        parameters = judge(
            self._parameters,
            point.x[p] * self._sizes,
            (by_chance + by_misfit) * np.outer(self._sizes, self._sizes),
            [
                each.name
                for i, each in enumerate(self._parameters)
                if misfit.size and by_misfit[i, i] > by_chance[i, i]
            ],
        )
        deviations = [
            Deviation.of(x, variance) for x, variance in zip(point.x, spread.diagonal(), strict=True)
        ]
        noises = dict(zip(self._cvs, deviations[self._noises], strict=True))
        drifts = dict(zip(self._causes, deviations[self._drifts], strict=True))
        return Fit(parameters, noises, drifts, misfit.size)
