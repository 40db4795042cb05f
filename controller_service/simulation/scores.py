"""How well a run held its CVs, and how much it moved its MVs. Integrals are over minutes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from controller_service.models.model import Array
from controller_service.simulation.loop import Trace
from controller_service.simulation.scenario import Scenario

WHOLE = "the whole run"


class CvScore(NamedTuple):
    iae: float
    ise: float
    itae: float  # with time counted from the start of the period
    deviation: float  # standard deviation
    off_spec: float  # minutes


class Score(NamedTuple):
    cvs: dict[str, CvScore]
    travel: dict[str, float]  # by MV


def periods(scenario: Scenario) -> dict[str, tuple[float, float]]:
    return scenario.period or {WHOLE: (0.0, scenario.duration)}


def score(trace: Trace, scenario: Scenario, period: tuple[float, float], judge: Trace | None = None) -> Score:
    """Against the setpoints, limits and tolerances of `judge`, by default the run's own. NaN if it ran away."""
    config, script = (judge or trace).config, (judge or trace).script
    first = min(script.sample(period[0]), script.samples - 1)
    rows, step = slice(first, max(script.sample(period[1]), first + 1)), trace.sample_time / 60
    cvs, setpoints = {}, (judge or trace).setpoints
    for name, cv in config.cv.items():
        y = trace.true[name][rows]
        if scenario.score == "measured":  # a bad reading has no value, so the true one stands in
            y = np.where(np.isnan(trace.measured[name][rows]), y, trace.measured[name][rows])
        beyond = y - np.clip(y, script.low[name][rows], script.high[name][rows])
        has_setpoint = name in setpoints
        signed = y - setpoints[name][rows] if has_setpoint else beyond
        error = np.abs(signed)
        cvs[name] = CvScore(
            iae=float(error.sum() * step),
            ise=float(error @ error * step),
            itae=float(error @ np.arange(len(y)) * step**2),
            deviation=float(np.std(signed if has_setpoint else y)),
            off_spec=float(
                np.where(np.isnan(y), np.nan, np.maximum(error, np.abs(beyond)) > cv.band).sum() * step
            ),
        )
    travel = {
        name: float(np.abs(np.diff(trace.true[name], prepend=trace.start[name]))[rows].sum())
        for name in trace.config.mv
    }
    return Score(cvs, travel)


def mean(scores: Sequence[Score]) -> Score:
    return Score(
        {name: CvScore(*np.mean([s.cvs[name] for s in scores], axis=0).tolist()) for name in scores[0].cvs},
        {name: float(np.mean([s.travel[name] for s in scores])) for name in scores[0].travel},
    )


def overall_errors(scores: Sequence[CvScore]) -> Array:
    """Tuan's OIE: the root mean square of IAE, ISE and ITAE, each over the worst among the runs."""
    integrals = np.array([(s.iae, s.ise, s.itae) for s in scores])
    worst = np.nan_to_num(integrals).max(axis=0)
    return np.asarray(np.sqrt(((integrals / np.where(worst > 0, worst, 1)) ** 2).mean(axis=1)))
