"""The steps of a calibration, from a file and data to the changes that are proposed."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from controller_service.advice.margins import LoopFigures, loop_figures
from controller_service.calibration import robustness
from controller_service.calibration.data import Data
from controller_service.calibration.document import Document, Key, rounded
from controller_service.calibration.fitting import Fit, Fitter
from controller_service.calibration.noises import drift_keys, drifts_of, settable, without_speeds
from controller_service.calibration.parameters import Parameter
from controller_service.calibration.robustness import Drifts, Verdict
from controller_service.calibration.validation import Innovations, Score, run_filter, score
from controller_service.config import Config
from controller_service.engine import Engine
from controller_service.errors import InputError
from controller_service.identification.record import MIN_READINGS
from controller_service.models.model import Array, ModelError

FITTED = 2 / 3  # of the readings; the rest validate
MOST_STATES = 250  # of the filter; a third as many for equations, whose Jacobians are kept for every cycle
STEPS = 3  # fitting, checking and validating


class Proposal(NamedTuple):
    changes: dict[Key, float]
    verdict: Verdict
    held_back: str  # what was wrong with the fitted drifts, if they were not taken


class Side(NamedTuple):
    """The file before or after."""

    config: Config
    drifts: Drifts
    figures: dict[str, LoopFigures]  # by CV, as `check` shows them
    innovations: Innovations
    scores: dict[str, Score | None]  # by measured CV, on the data that were not fitted


@dataclass(frozen=True)
class Calibration:
    data: Data
    split: int  # the first row that was not fitted
    fit: Fit
    proposal: Proposal
    before: Side
    after: Side


def check_suitable(config: Config) -> None:
    if config.estimator.method != "augmented":
        raise InputError(
            f'estimator.method: "{config.estimator.method}" has no drifts, and does not predict the size of its '
            'innovations; calibrate a copy of the file with method = "augmented"'
        )
    system = Engine(config).estimator.system
    most = MOST_STATES if system.linear else MOST_STATES // 3
    if len(system.uncertain) > most:
        raise InputError(
            f"estimator: the filter has {len(system.uncertain)} states, and at most {most} can be calibrated; "
            "calibrate parts of the plant in files of their own"
        )


def calibrate(
    document: Document, data: Data, parameters: list[Parameter], tick: Callable[[], None] = lambda: None
) -> Calibration:
    counted = data.counted(Engine(document.original).dynamics)
    readings = np.cumsum(counted.any(axis=1))
    split = int(np.searchsorted(readings, FITTED * readings[-1])) + 1
    if readings[-1] * FITTED < MIN_READINGS:
        raise InputError(
            f"the data have {readings[-1]} usable samples, and at least {MIN_READINGS / FITTED:.0f} are needed; "
            "use a longer record"
        )
    try:
        fit = estimate(document, data.head(split), counted[:split], parameters)
    except (ModelError, np.linalg.LinAlgError) as error:
        raise InputError(
            f"model: cannot follow the data ({error}); check the data's columns and units, and leave out "
            "shutdowns with --skip"
        ) from None
    tick()
    proposal = _propose(document, fit)
    tick()
    counted[:split] = False
    before, after = (_side(document.config(changes), data, counted) for changes in ({}, proposal.changes))
    tick()
    return Calibration(data, split, fit, proposal, before, after)


def estimate(document: Document, data: Data, counted: Array, parameters: list[Parameter]) -> Fit:
    config = document.original
    noises = {name: cv.noise_level for name, cv in config.cv.items() if cv.measured}
    drifts = drifts_of(Engine(config))
    fit = Fitter(document, {}, parameters, noises, drifts).fit(data, counted)
    if not parameters:
        return fit
    # The filter must suit the model that will run, which has no added lags and only the known parameters changed.
    noises |= {name: each.estimate for name, each in fit.noises.items() if each.known}
    drifts |= {name: each.estimate for name, each in fit.drifts.items() if each.known}
    again = Fitter(document, _known_parameters(fit), [], noises, drifts).fit(data, counted)
    return again._replace(parameters=fit.parameters, misfit=fit.misfit)


def _known_parameters(fit: Fit) -> dict[Key, float]:
    return {each.parameter.key: each.estimate for each in fit.parameters if not each.doubt}


def _propose(document: Document, fit: Fit) -> Proposal:
    """The first that passes of: the fitted drifts, slower ones, and those that the file has."""
    changes = _known_parameters(fit)
    for name, noise in fit.noises.items():
        if noise.known:
            changes["cv", name, "noise"] = rounded(noise.estimate, 3)
    config = document.config(changes)
    engine = Engine(config)
    known = [name for name in drifts_of(engine) if name in fit.drifts and fit.drifts[name].known]
    keys = drift_keys(config, engine, settable(config, engine, known))

    def with_drifts(drifts: Drifts) -> dict[Key, float]:
        return changes | {keys[name]: drift for name, drift in drifts.items()}

    def config_with(drifts: Drifts) -> Config:
        return document.config(with_drifts(drifts))

    wanted = {name: rounded(fit.drifts[name].estimate, 3) for name in keys}
    first = robustness.check(config_with(wanted))
    if first.fault and wanted:
        defaults = wanted | drifts_of(Engine(document.config({**changes, **without_speeds(config)})))
        for drifts in (*robustness.slower_drifts(wanted, defaults, config_with), {}):
            verdict = robustness.check(config_with(drifts))
            if not verdict.fault:
                return Proposal(with_drifts(drifts), verdict, first.fault)
    return Proposal(with_drifts(wanted), first, "")


def _side(config: Config, data: Data, counted: Array) -> Side:
    engine = Engine(config)
    innovations = run_filter(engine.estimator, data)
    scores = {
        name: score(innovations, i, counted[:, i])
        for i, (name, cv) in enumerate(config.cv.items())
        if cv.measured
    }
    figures = {each.cv: each for each in loop_figures(config, engine)}
    return Side(config, drifts_of(engine), figures, innovations, scores)
