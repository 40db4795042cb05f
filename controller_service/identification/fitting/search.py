"""Choose the simplest model that the data support, one response at a time."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from controller_service.identification.fitting.problem import START, Fit, Model, Problem, View, integrates
from controller_service.identification.fitting.shapes import Shape

SWEEPS = 6
GENTLE = 0.05  # a short-term rate of wander at which the weighting spans about five samples


@dataclass(frozen=True)
class Knowledge:
    """What the engineer knows about one CV."""

    signs: dict[str, int] = field(default_factory=dict)  # by input: 1, -1, or 0 for no response
    integrating: bool = False


def search(problem: Problem, known: Knowledge, start: Model) -> Fit:
    """A response that comes out with the wrong sign is held at zero, and the rest are fitted again."""
    inputs = list(problem.inputs)
    while True:
        fit = _polish(problem, _sweep(problem, inputs, known, start), known)
        wrong = [name for name in fit.model if fit.weights[name][0] * known.signs.get(name, 0) < 0]
        if not wrong:
            return fit
        inputs.remove(wrong[0])
        start = {name: shape for name, shape in fit.model.items() if name != wrong[0]}


def _sweep(problem: Problem, inputs: list[str], known: Knowledge, start: Model) -> Fit:
    """Go over the terms, and relearn the noise, until no change lowers the score."""
    fit = View(problem).refine(start)
    for sweep in range(SWEEPS):
        changed = False
        for name in [*(inputs if fit.model else _strongest_first(problem, inputs)), START]:
            better = _improve(problem, fit, name, known)
            if better is not None:
                fit, changed = better, True
        if sweep and not changed:
            break
        problem.learn_noise(fit)
        fit = View(problem).refine(fit.model)
    return fit


def _polish(problem: Problem, fit: Fit, known: Knowledge) -> Fit:
    """The last fit leans towards the plain simulation error.

    Where a sensor has little white noise, the full weighting judges a model by its first few samples. No
    real plant is two lags exactly, and a controller needs the slow part right.
    """
    learnt = problem.whiten.noise
    ease = 1 if integrates(fit.model) else min(GENTLE / learnt.short, 1)
    problem.assume(replace(learnt, short=learnt.short * ease, long=learnt.long * ease))
    fit = View(problem).refine(fit.model, steps=60)
    # These errors are not independent, so only a far better fit may overturn a structure.
    for name in [name for name in fit.model if name != START and ease < 0.1]:
        without = View(problem).refine({other: s for other, s in fit.model.items() if other != name}, steps=1)
        afresh = _improve(problem, without, name, known)
        if afresh and afresh.deviance < fit.deviance - problem.size / 4:
            fit = afresh
    problem.assume(learnt)
    return fit


def _strongest_first(problem: Problem, inputs: list[str]) -> list[str]:
    """A weak input that went first would be bent to explain the strong ones."""
    view = View(problem)
    lags = np.geomspace(1, problem.longest, 5)
    shapes = [Shape(lag / 4, (lag,)) for lag in lags]
    return sorted(inputs, key=lambda name: -_best(view, name, shapes)[0])


def _improve(problem: Problem, fit: Fit, name: str, known: Knowledge) -> Fit | None:
    """Try other forms of one term. They are ranked with the rest linearised, and the best are refitted."""
    others = {other: shape for other, shape in fit.model.items() if other != name}
    view = View(problem, problem.tangent(fit, without=name))
    current = fit.model.get(name)
    guesses = _guesses(view, name, current, known)
    trials = [view.refine({name: guess}, steps=12) for guess in guesses] + [view.refine({})]

    def score(trial: Fit) -> float:
        return _score(problem, trial, known, others)

    if current is None and name != START and (found := min(trials, key=score).model):
        trials += [view.refine({name: guess}, steps=12) for guess in found[name].richer()]
    bar = _score(problem, fit, known) - 0.5
    for trial in sorted(trials, key=score)[:2]:
        if score(trial) < bar and (trial.model or current):
            refitted = View(problem).refine(others | trial.model)
            if _score(problem, refitted, known) < bar:
                return refitted
    return None


def _guesses(view: View, name: str, current: Shape | None, known: Knowledge) -> list[Shape]:
    longest = view.problem.longest
    if name == START:
        return [] if current else [Shape(0, (lag,)) for lag in (longest / 50, longest / 10)]
    delays = np.unique(np.round(np.geomspace(1, longest / 2 + 1, 20))) - 1
    families = [[Shape(delay, integrating=True) for delay in delays]]
    if not known.integrating:
        families.append([Shape(delay, (lag,)) for lag in np.geomspace(1, longest, 7) for delay in delays])
    guesses = []
    for family in families:
        shape = _best(view, name, family)[1]
        near = np.unique(np.round(shape.delay * np.linspace(0.75, 1.3, 12))) + 0.3
        guesses.append(_best(view, name, [Shape(d, shape.lags, None, shape.integrating) for d in near])[1])
    guesses += [] if current else guesses[-1].richer()[:2]
    # Under feedback, a CV and an input that change in the same row show the controller, not the plant.
    if (
        not known.integrating
        and name not in view.problem.under_feedback
        and (current or guesses[1]).delay < 1.5
    ):
        guesses += [Shape(0, (lag,), lag / 3) for lag in (guesses[1].lags[0], 4 * guesses[1].lags[0])]
    if current is None:
        return guesses
    # A kink lies at every whole sample of dead time, and a descent can stick at one.
    shifted = [replace(current, delay=max(current.delay + by, 0)) for by in (-1, 1) if not current.instant]
    return [*guesses, *shifted, *current.simpler(), *current.richer(), *current.slower(longest / 15)]


def _best(view: View, name: str, shapes: list[Shape]) -> tuple[float, Shape]:
    """The shape that explains most as it stands, and the root of the sum of squares that it explains."""
    problem = view.problem
    if shapes[0].integrating:
        ramps = view.see(problem.columns(name, shapes[0])[:, 1:])
    merits: list[float] = []
    for first in range(0, len(shapes), 20):  # in batches, to bound the memory
        white = problem.whiten(np.array([problem.response(name, s) for s in shapes[first : first + 20]]).T)
        seen = view.project(white)
        if shapes[0].integrating:
            seen = seen - ramps @ np.linalg.lstsq(ramps, seen)[0]
        merit = view.target @ seen / np.sqrt((seen**2).sum(axis=0) + 1e-9 * (white**2).sum(axis=0) + 1e-30)
        merits.extend(abs(merit))
    return max(merits), shapes[int(np.argmax(merits))]


def _score(problem: Problem, fit: Fit, known: Knowledge, others: Model | None = None) -> float:
    """The Bayesian information criterion: each parameter has to earn log(samples) of deviance."""
    model, stretches = (others or {}) | fit.model, len(problem.stretches)
    count = sum(
        stretches + 1 if name == START else len(s.pack()) + 1 + s.instant for name, s in model.items()
    )
    integrators = sum(shape.integrating for shape in model.values())
    if integrators and not known.integrating:
        count += integrators + stretches  # so that a lag wins a tie
        # Beside responses that settle, a ramp is far more often drift than an integrator.
        if integrators < len(model.keys() - {START}):
            moves = min(problem.moves(name) for name, shape in model.items() if shape.integrating)
            count += 30 if moves < 8 else 3
    return fit.deviance + count * math.log(problem.size)
