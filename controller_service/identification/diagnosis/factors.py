"""By what factor each response of the plant differs from the model's.

Under control the MVs answer every disturbance, so plain regression would take a disturbance for a wrong model. Only
the moves that an undisturbed twin also makes are evidence. This is the method of instrumental variables.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import fftconvolve, lfilter
from scipy.special import chdtri

from controller_service.config import Config
from controller_service.engine import Engine
from controller_service.identification.diagnosis.past import Past
from controller_service.identification.diagnosis.twin import undisturbed_inputs
from controller_service.identification.fitting.noise import Noise, basis, understatement
from controller_service.identification.fitting.noise_fit import NoiseFit
from controller_service.identification.fitting.regression import Readings
from controller_service.identification.fitting.validation import sensor_noise
from controller_service.identification.record import MIN_READINGS, Array, Record
from controller_service.models.transform import transform_of
from controller_service.simulation.model_plant import ModelPlant

SURE = 4.0  # standard errors; a report tries many responses, and is read every week
CLOSE = 1.3  # a factor that any tuning should bear
FITS = 1.6  # a response fits if its interval stays within this factor


class Factor(NamedTuple):
    """The plant's gain over the model's."""

    value: float
    error: float  # standard
    speed: int = 0  # 1 if the plant is surely quicker than the model, and -1 if slower

    @property
    def interval(self) -> tuple[float, float]:
        return self.value - 2 * self.error, self.value + 2 * self.error

    @property
    def wrong(self) -> bool:
        return abs(self.value - 1) > SURE * self.error and not 1 / CLOSE < self.value < CLOSE

    @property
    def fits(self) -> bool:
        return not self.wrong and not self.speed and self.interval[0] > 1 / FITS and self.interval[1] < FITS


class Finding(NamedTuple):
    cv: str
    factors: dict[str, Factor]  # by input
    suspects: list[str]  # inputs of which one at least has a wrong response, if the history cannot tell which
    noises: tuple[float, float]  # of a reading, in the first and the last third
    upset: tuple[float, float]  # the largest change that no input explains, and its Unix time


def compare(config: Config, engine: Engine, past: Past) -> Iterator[Finding]:
    """For each CV that has enough readings. The model must be stable or integrating, since it runs free."""
    record, dynamics = past.record, engine.dynamics
    settling = round(5 * dynamics.slowest_lag + dynamics.tangent.longest_delay + 5)
    steps = dynamics.step_responses(min(settling, len(record.times), 2 * 10**7 // dynamics.reaches.size))
    steps = steps * dynamics.scales.y[:, None] / dynamics.input_spans
    predicted = _free_run(config, record, 0 if dynamics.integrating.any() else min(settling, 2000))
    twin = undisturbed_inputs(config, engine, past, min(settling, 1000))
    felt = dict(record.inputs)
    for name, mv in config.mv.items():
        if transform := transform_of(mv):
            twin[name] = transform.forward(np.clip(felt[name][0] + twin[name], *config.entry_limits(name)))
            felt[name] = transform.forward(felt[name])
    for i, (cv, settings) in enumerate(config.cv.items()):
        late = round(config.samples(settings.delay))
        read, modelled = record.outputs[cv], _later(predicted[:, i], late)
        if transform := transform_of(settings):
            read, modelled = transform.forward(read), transform.forward(modelled)
        errors = read - modelled
        if np.isfinite(errors).sum() >= MIN_READINGS + len(record.starts):
            ramps = bool(dynamics.integrating[i])
            real, undisturbed = (
                {
                    name: _later(_effect(inputs[name], steps[:, i, j], ramps), late)
                    for j, name in enumerate(record.inputs)
                    if dynamics.reaches[i, j]
                }
                for inputs in (felt, twin)
            )
            misfit = Misfit(replace(record, outputs={cv: errors}), cv, ramps, max(settling / 5, 2))
            if real:
                yield misfit.finding(real, undisturbed)


def _free_run(config: Config, record: Record, warm_up: int) -> Array:
    """The model's CVs, [row, CV]. A nonlinear model is run as it is."""
    plant, rows = ModelPlant(config), []
    for k in [0] * warm_up + list(range(len(record.times))):
        for name in config.dv:
            plant.set(name, float(record.inputs[name][k]))
        rows.append(list(plant.true_values().values())[: len(config.cv)])
        plant.advance({name: float(record.inputs[name][k]) for name in config.mv})
    return np.array(rows[warm_up:])


def _effect(u: Array, step: Array, ramps: bool) -> Array:
    pulse = np.diff(step, prepend=[0, 0])
    pulse = np.pad(pulse, (0, len(u)), "edge" if ramps else "constant")[: len(u)]
    return np.asarray(fftconvolve(u - u[0], pulse)[: len(u)])


def _later(values: Array, samples: int) -> Array:
    return np.asarray(np.r_[np.full(samples, values[0]), values][: len(values)])


class Misfit:
    """`record` holds the errors of the model's free run as its one output. `lag` is about the model's slowest."""

    def __init__(self, record: Record, cv: str, ramps: bool, lag: float) -> None:
        self._cv, self._ramps, self._lag, self._readings = cv, ramps, lag, Readings(record, cv, [])
        self._times, self._errors = record.times[self._readings.rows], self._readings.y

    def finding(self, real: dict[str, Array], undisturbed: dict[str, Array]) -> Finding:
        """Both hold each input's effect in the model: with the moves that were made, and with the twin's."""
        names, rows = list(real), self._readings.rows
        effects, instruments = (np.transpose(list(each.values())) for each in (real, undisturbed))
        self._weigh(self._errors)
        self._weigh(self._errors - effects[rows] @ self._solve(effects, instruments)[0])
        changes, covariance = self._solve(effects, instruments)
        factors, suspects = _factors(changes, covariance), []
        if blamed := [j for j, factor in enumerate(factors) if factor.wrong]:
            factors = self._with_speeds(effects, instruments, blamed) or factors
        elif changes @ np.linalg.solve(covariance, changes) > chdtri(len(names), 1e-5):
            large = (instruments @ changes).std() > (CLOSE - 1) * instruments.sum(axis=1).std()
            suspects = [
                name for name, factor in zip(names, factors, strict=True) if large and not factor.fits
            ]

        left = self._errors - effects[rows] @ np.array([(each.value - 1) * each.wrong for each in factors])
        unsure = np.array([1.0 if each.speed else min(2 * each.error, 1) for each in factors])
        thirds = np.array_split(left, 3)[::2]
        first, last = map(sensor_noise, thirds)
        upset = self._upset(left, instruments[rows] * unsure)
        return Finding(self._cv, dict(zip(names, factors, strict=True)), suspects, (first, last), upset)

    def _with_speeds(self, effects: Array, instruments: Array, blamed: list[int]) -> list[Factor] | None:
        """A wrong lag or dead time shows as a factor too, until the response may also change its speed."""
        count, found, surest = effects.shape[1], None, SURE
        for j, lag in product(blamed, (self._lag, self._lag / 5)):
            pole = math.exp(-1 / lag)
            widened = (np.c_[x, lfilter([pole, -pole], [1, -pole], x[:, j])] for x in (effects, instruments))
            changes, covariance = self._solve(*widened)
            sureness = abs(float(changes[count])) / math.sqrt(covariance[count, count])
            if sureness > surest and abs(changes[count]) > (CLOSE - 1) * abs(1 + changes[j]):
                found, surest = _factors(changes, covariance)[:count], sureness
                found[j] = found[j]._replace(speed=int(np.sign(changes[count])))
        return found

    def _weigh(self, errors: Array) -> None:
        fit = NoiseFit(self._readings, np.c_[0 * errors, errors], np.zeros(1), slow=True)
        self._noise = fit.best(Noise(), smooth=self._ramps)
        self._whiten = self._readings.whitener(self._noise)

    def _solve(self, effects: Array, instruments: Array) -> tuple[Array, Array]:
        """The effects' coefficients in the errors, and their covariance. Each is expected within about 1."""
        x, twin = (self._whiten(columns[self._readings.rows]) for columns in (effects, instruments))
        errors, variance = self._whiten(self._errors[:, None])[:, 0], self._noise.variance
        z = basis(twin * (np.sum(twin**2, axis=0) > variance))  # less is rounding, or lost in the noise
        caused = z @ (z.T @ x)
        inverse = np.linalg.inv(caused.T @ caused + variance * np.eye(x.shape[1]))
        changes = inverse @ caused.T @ errors
        left = (errors - x @ changes) / math.sqrt(variance)
        widening = np.sqrt([understatement(weights, left) for weights in inverse @ caused.T])
        return changes, variance * inverse * np.outer(widening, widening)

    def _upset(self, left: Array, unsure: Array) -> tuple[float, float]:
        """The largest change of what is left, less what the `unsure` effects might explain."""
        if self._ramps:  # any imbalance makes a level wander off in a free run
            return 0.0, math.nan
        span = int(np.clip(3 * self._lag * len(left) / (self._readings.rows[-1] + 1), 2, len(left) / 4))
        smooth = uniform_filter1d(np.c_[left, unsure], span // 2 + 1, axis=0)
        changes = smooth[span:] - smooth[:-span]
        sizes = np.maximum(np.abs(changes[:, 0]) - np.abs(changes[:, 1:]).sum(axis=1), 0)
        sizes[:span] = 0  # the plant may not have been at rest
        sizes *= self._readings.stretch[span:] == self._readings.stretch[:-span]
        worst = int(sizes.argmax())
        return math.copysign(sizes[worst], changes[worst, 0]), float(self._times[worst + span // 2])


def _factors(changes: Array, covariance: Array) -> list[Factor]:
    return [Factor(1 + float(x), math.sqrt(v)) for x, v in zip(changes, covariance.diagonal(), strict=True)]
