"""Say, for each response, whether the data fix its gain, and if not, why."""

import math
from dataclasses import dataclass

import numpy as np

from controller_service.identification.fitting.intervals import interval, typical
from controller_service.identification.fitting.problem import START, Fit, Problem
from controller_service.identification.fitting.search import Knowledge
from controller_service.identification.fitting.shapes import Shape

LOOSE = 0.5  # a gain is not known if its interval reaches further from it than this share
NEGLIGIBLE = 0.15  # of the strongest input's effect: the most that a dropped response may hide


@dataclass(frozen=True)
class Response:
    """Gains are in engineering units; an integrator's is per sample, like the shape's times."""

    shape: Shape | None = None  # None: no response
    gain: float = 0.0
    interval: tuple[float, float] = (0.0, 0.0)
    doubt: str = ""  # why the data cannot fix the gain; empty if they can
    integrating: bool = False  # the gain and its interval are rates


def judge(problem: Problem, fit: Fit, name: str, known: Knowledge) -> Response:
    if not any(u[:-1].any() for u in problem.inputs[name]):
        return Response(None, 0.0, (-math.inf, math.inf), f"{name} never moved; step it")
    shape = fit.model.get(name)
    gain = float(fit.weights[name][0]) if shape else 0.0
    likeness, partners = _likeness(problem, name)
    low, high = (-math.inf, math.inf) if likeness > 0.9999 else interval(problem, fit, name)
    if shape:
        loose = max(high - gain, gain - low) > LOOSE * abs(gain)
    else:
        effects = [
            abs(fit.weights[other][0]) * _spread(problem, other) for other in fit.model if other != START
        ]
        loose = max(high, -low) * _spread(problem, name) > NEGLIGIBLE * max(effects, default=0)
    sign, doubt = known.signs.get(name, 0), ""
    if sign and max(sign * low, sign * high) < 0:
        doubt = "the data show the opposite of the sign that was given"
    elif loose and likeness > 0.8:
        doubt = f"{name} moved together with {' and '.join(partners)}; step it alone, or give a known zero"
    elif (
        shape
        and not shape.integrating
        and (math.isinf(high - low) or _settles(shape) > _watched(problem, name))
    ):
        doubt = "the data end before the response settles; hold the steps longer, or use --integrating for a level"
    elif loose:
        doubt = f"noise and drift hide the response; step {name} further or more often"
    elif shape and shape.integrating and not known.integrating and not _all_integrate(fit):
        doubt = "it looks like an integrator, but the CV's other responses settle; hold the steps longer"
    elif shape and shape.integrating and not known.integrating and problem.moves(name) < 2:
        doubt = (
            "one ramp may be the start of a slow response; step back again, or use --integrating for a level"
        )
    return Response(shape, gain, (low, high), doubt, (shape or typical(problem, fit)).integrating)


def _settles(shape: Shape) -> float:
    return shape.delay + 3 * max(shape.lags) + sum(shape.lags) - max(shape.lags)


def _watched(problem: Problem, name: str) -> int:
    """The longest time for which the CV was recorded after a move of this input."""
    return max(len(u) - int(np.argmax(u != 0)) for u in problem.inputs[name] if u.any())


def _all_integrate(fit: Fit) -> bool:
    return all(shape.integrating for name, shape in fit.model.items() if name != START)


def _spread(problem: Problem, name: str) -> float:
    return float(np.concatenate([u - u.mean() for u in problem.inputs[name]]).std())


def _likeness(problem: Problem, name: str) -> tuple[float, list[str]]:
    """The share of an input's variance that the others explain, and those that do most of it."""
    others = [other for other in problem.inputs if other != name and _spread(problem, other)]
    if not others:
        return 0.0, []
    u = np.array(
        [
            np.concatenate([u - u.mean() for u in problem.inputs[n]]) / _spread(problem, n)
            for n in (name, *others)
        ]
    ).T
    weights = np.linalg.lstsq(u[:, 1:], u[:, 0])[0]
    partners = [other for other, w in zip(others, abs(weights), strict=True) if w >= 0.3 * abs(weights).max()]
    return float(1 - np.var(u[:, 0] - u[:, 1:] @ weights)), partners
