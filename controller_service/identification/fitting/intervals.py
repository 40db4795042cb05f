"""95 % intervals for the gains, from the profile likelihood.

Three things would make them too narrow, and each is allowed for: the structure was chosen from the same
data, other responses were dropped, and the amount of drift is itself only roughly known.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.special import stdtrit

from controller_service.identification.fitting import noise
from controller_service.identification.fitting.problem import START, Fit, Problem, View, basis
from controller_service.identification.fitting.shapes import Shape
from controller_service.identification.record import Array


def interval(problem: Problem, fit: Fit, name: str) -> tuple[float, float]:
    """The gains that the data allow. An end that they leave open is infinite."""
    shape = fit.model.get(name) or typical(problem, fit)
    # A dropped input might carry part of this response.
    dropped = [problem.columns(other, shape) for other in problem.inputs if other not in (*fit.model, name)]
    free = np.hstack([problem.tangent(fit, without=name), *dropped])
    if name not in fit.model:
        # Its own dynamics are unknown, so it may be as slow as the strongest response, or slower.
        slower = replace(shape, lags=tuple(min(2 * lag, problem.longest) for lag in shape.lags))
        found = [_linear(problem, fit, name, guess, free) for guess in (shape, slower)]
        return min(centre - error for centre, error, _ in found), max(
            centre + error for centre, error, _ in found
        )
    view = View(problem, free)
    _, error, threshold = _linear(problem, fit, name, shape, free)
    best = view.refine({name: shape})
    alike = [s for n, s in fit.model.items() if n not in (name, START) and s.integrating == shape.integrating]
    guesses = [*shape.richer(), *shape.simpler(), *shape.slower(problem.longest / 15), *alike[:2]]
    rivals = [view.refine({name: guess}, steps=12) for guess in guesses]
    # Akaike's milder price: a structure too weakly supported to be chosen may still be the true one.
    rival = min([best, *rivals], key=lambda trial: trial.deviance + 2 * len(trial.model[name].pack()))
    gain = float(fit.weights[name][0])
    ends = [gain + side * min(error, abs(gain)) / 2 for side in (-1, 1)]
    ends += [_end(view, best, name, side * error, threshold) for side in (-1, 1)]
    if rival is not best:  # a tail too slow for the data to end is drift, and is allowed for already
        ends += filter(math.isfinite, (_end(view, rival, name, side * error, threshold) for side in (-1, 1)))
    return min(ends), max(ends)


def typical(problem: Problem, fit: Fit) -> Shape:
    """For a dropped response, the dynamics of the CV's strongest one."""
    sizes = {
        n: abs(fit.weights[n][0]) * problem.response(n, s).std() for n, s in fit.model.items() if n != START
    }
    return fit.model[max(sizes, key=lambda name: sizes[name])] if sizes else Shape(0, (problem.longest / 10,))


def _linear(problem: Problem, fit: Fit, name: str, shape: Shape, free: Array) -> tuple[float, float, float]:
    """The linearised gain, its half-width averaged over plausible drifts, and the deviance at that width."""
    own = problem.columns(name, shape)
    slopes = [problem.slopes(name, shape, fit.weights[name])] if name in fit.model else []
    columns = np.c_[basis(np.hstack([free, own[:, 1:], *slopes])), own[:, 0], problem.error(fit)]
    freedom = max(problem.size - columns.shape[1], 1)
    found = problem.whiten.noise
    rates = np.geomspace(0.1 / len(columns) ** 2, 30 * max(found.long, found.short), 16)
    rows = []
    for rate in (found.long, *rates):
        white = noise.Whitener(replace(found, long=rate), problem.rows, problem.stretch)(columns)
        rest = basis(white[:, :-2])
        x, e = (white[:, -2:] - rest @ (rest.T @ white[:, -2:])).T
        information = x @ x + 1e-14 * white[:, -2] @ white[:, -2] + 1e-30
        shift = x @ e / information
        variance = (np.sum((e - shift * x) ** 2) / freedom + problem.floor) / information
        rows.append((shift, variance, noise.deviance(white, problem.floor)))
    shifts, variances, deviances = np.array(rows).T
    # A flat prior on the drift's standard deviation.
    weights = np.exp((deviances[1:].min() - deviances[1:]) / 2) * np.sqrt(rates)
    spread = np.average(variances[1:] + (shifts[1:] - shifts[0]) ** 2, weights=weights)
    threshold = stdtrit(freedom, 0.975) ** 2 * max(spread / variances[0], 1) * problem.size / freedom
    return float(shifts[0]), math.sqrt(threshold * variances[0]), float(threshold)


def _end(view: View, best: Fit, name: str, step: float, threshold: float) -> float:
    """Move the gain, refitting the times, until the deviance has risen by the threshold."""
    gain, model = float(best.weights[name][0]), best.model
    step = math.copysign(min(abs(step), abs(gain) / 2), step)
    inside, reached = 0.0, 0.0  # the root of the rise is nearly linear in the gain
    for _ in range(8):
        trial = view.refine(model, gain + step, steps=10)
        rise = math.sqrt(max(trial.deviance - best.deviance, 0) / threshold)
        if max(trial.model[name].lags, default=0) > 0.99 * view.problem.longest and step * gain > 0:
            break  # only the cap on the lags holds this gain back
        if rise > 0.9:
            return gain + inside + (step - inside) * (1 - reached) / (rise - reached)
        inside, reached, model = step, rise, trial.model
        step *= min(1.05 / max(rise, 1e-3), 2.5)
    return math.copysign(math.inf, step)
