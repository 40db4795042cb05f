"""Run a model free, from the inputs alone, and score it against the readings."""

from dataclasses import dataclass

import numpy as np

from controller_service.identification.fitting.problem import START, Fit, Problem, integrates
from controller_service.identification.record import Array


@dataclass(frozen=True)
class Run:
    values: Array  # the simulated CV; NaN outside the rows that were scored
    error: float  # root mean square, in the CV's unit
    match: float  # per cent: 100 is perfect, 0 is no better than a constant


def free_run(problem: Problem, fit: Fit, readings: Array, first: int = 0) -> Run:
    """Score the rows from `first` on. Only each stretch's unknown starting state is fitted to them."""
    forced = np.zeros(len(readings))
    for name, shape in fit.model.items():
        if name != START:
            forced += fit.weights[name][0] * problem.response(name, shape)
    values, spread = np.full(len(readings), np.nan), 0.0
    for stretch in problem.stretches:
        rows = np.arange(max(stretch.start, first), stretch.stop)
        good = np.isfinite(readings[rows])
        if not good.any():
            continue
        age = rows - stretch.start
        past = [np.ones(len(rows))]
        if integrates(fit.model):
            past.append(age.astype(float))
        if START in fit.model and stretch.start >= first:
            past.append(np.exp(-age / fit.model[START].lags[0]))
        columns = np.array(past).T
        state = np.linalg.lstsq(columns[good], (readings - forced)[rows][good])[0]
        values[rows] = forced[rows] + columns @ state
        spread += float(readings[rows][good].var() * good.sum())
    errors = (readings - values)[np.isfinite(readings - values)]
    squares = float(errors @ errors)
    return Run(
        values, (squares / len(errors)) ** 0.5, 100 * (1 - (squares / spread) ** 0.5) if spread else 0.0
    )
