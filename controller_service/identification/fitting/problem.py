"""Least squares for one CV: the gains are solved exactly inside a search over the times."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from controller_service.identification.fitting import noise
from controller_service.identification.fitting.feedback import under_feedback
from controller_service.identification.fitting.shapes import Shape
from controller_service.identification.record import Array, Record

# A response's shape by its input's name. START stands for the transient of a plant that was not at rest.
Model = dict[str, Shape]
START = ""


class Problem:
    """One CV and the inputs that may move it."""

    def __init__(self, record: Record, cv: str, inputs: list[str]) -> None:
        y = record.outputs[cv]
        self.y = y - np.nanmean(y)
        self.stretches = record.stretches
        self.inputs = {
            name: [record.inputs[name][s] - record.inputs[name][s.start] for s in self.stretches]
            for name in inputs
        }
        self.under_feedback = [name for name in inputs if under_feedback(record, cv, name)]
        self.rows = np.flatnonzero(np.isfinite(y))
        self.stretch = np.searchsorted(record.starts, self.rows, side="right")
        self.size = len(self.rows) - len(set(self.stretch))
        self.longest = max(s.stop - s.start for s in self.stretches) / 2
        # Errors below this variance are rounding, and no evidence for a richer model.
        self.floor = 1e-7 * (float(np.nanvar(y)) or 1.0)
        self.assume(noise.Noise())

    def assume(self, model: noise.Noise) -> None:
        self.whiten = noise.Whitener(model, self.rows, self.stretch)

    def response(self, name: str, shape: Shape) -> Array:
        return np.concatenate([shape.simulate(u) for u in self.inputs[name]])

    def moves(self, name: str) -> int:
        """How often an input crossed its mean."""
        return sum(int(np.count_nonzero(np.diff(u > u.mean()))) for u in self.inputs[name])

    def columns(self, name: str, shape: Shape) -> Array:
        """A term's regressors: the response first, then what each stretch's unknown past adds."""
        if name != START and not shape.integrating:
            return self.response(name, shape)[:, None]
        past = np.zeros((len(self.y), len(self.stretches)))
        for column, s in enumerate(self.stretches):
            age = np.arange(s.stop - s.start)
            past[s, column] = np.exp(-age / shape.lags[0]) if name == START else age
        return past if name == START else np.c_[self.response(name, shape), past]

    def slopes(self, name: str, shape: Shape, weights: Array) -> Array:
        """The derivatives of a term by its packed parameters."""
        x = np.array(shape.pack())

        def term(at: Array) -> Array:
            moved = shape.unpack(at)
            return (
                self.columns(name, moved) @ weights
                if name == START
                else self.response(name, moved) * weights[0]
            )

        here = term(x)
        return np.array([term(x + 1e-5 * axis) - here for axis in np.eye(len(x))]).T / 1e-5

    def tangent(self, fit: "Fit", without: str | None = None) -> Array:
        """Every direction in which small changes of the parameters move the simulation."""
        parts = [np.zeros((len(self.y), 0))]
        for name, shape in fit.model.items():
            if name != without:
                parts += [self.columns(name, shape), self.slopes(name, shape, fit.weights[name])]
        return np.hstack(parts)

    def error(self, fit: "Fit") -> Array:
        return self.y - sum(
            self.columns(name, shape) @ fit.weights[name] for name, shape in fit.model.items()
        )

    def deviance(self, squares: float) -> float:
        return self.size * math.log(squares / self.size + self.floor)

    def learn_noise(self, fit: "Fit") -> None:
        columns = np.c_[basis(self.tangent(fit)), self.error(fit)]
        self.assume(
            noise.estimate(
                columns, self.rows, self.stretch, self.floor, self.whiten.noise, integrates(fit.model)
            )
        )


@dataclass(frozen=True)
class Fit:
    model: Model
    weights: dict[str, Array]  # of each term's columns; a response's gain comes first
    deviance: float


def integrates(model: Model) -> bool:
    return any(shape.integrating for shape in model.values())


def basis(columns: Array) -> Array:
    """Orthonormal columns with the same span."""
    unit = columns / (np.linalg.norm(columns, axis=0) + 1e-300)
    values, vectors = np.linalg.eigh(unit.T @ unit)
    kept = values > 1e-10
    result: Array = unit @ (vectors[:, kept] / np.sqrt(values[kept]))
    return result


class View:
    """The whitened problem, blind to whatever the `free` columns could explain."""

    def __init__(self, problem: Problem, free: Array | None = None) -> None:
        self.problem = problem
        self._free = None if free is None else basis(problem.whiten(free))
        self.target = self.see(problem.y[:, None])[:, 0]

    def see(self, columns: Array) -> Array:
        return self.project(self.problem.whiten(columns))

    def project(self, white: Array) -> Array:
        return white if self._free is None else white - self._free @ (self._free.T @ white)

    def refine(self, model: Model, gain: float | None = None, steps: int = 25) -> Fit:
        """The best fit near `model`. With `gain`, the first response's gain is held at that value."""
        problem = self.problem
        if not model:
            return Fit({}, {}, problem.deviance(float(self.target @ self.target)))
        cuts = np.cumsum([0, *(len(shape.pack()) for shape in model.values())])
        # A starting transient has to die out early; anything slower is drift.
        limits = [shape.bounds(problem.longest / (5 if n == START else 1)) for n, shape in model.items()]
        low, high = np.concatenate(limits).T
        latest: dict[bytes, tuple[Fit, Array, Array, Array]] = {}

        def solve(x: Array) -> tuple[Fit, Array, Array, Array]:
            if x.tobytes() not in latest:
                shapes = {name: model[name].unpack(x[cuts[i] : cuts[i + 1]]) for i, name in enumerate(model)}
                latest.clear()
                latest[x.tobytes()] = self._solve(shapes, gain)
            return latest[x.tobytes()]

        def jacobian(x: Array) -> Array:  # Kaufman's form for variable projection
            fit, _, a, inverse = solve(x)
            slopes = self.see(np.hstack([problem.slopes(n, s, fit.weights[n]) for n, s in fit.model.items()]))
            return a @ (inverse @ (a.T @ slopes)) - slopes

        x = np.clip([value for shape in model.values() for value in shape.pack()], low, high)
        best = least_squares(
            lambda x: solve(x)[1],
            x,
            jacobian,
            (low, high),
            method="dogbox",
            ftol=0.02 / problem.size,
            xtol=1e-5,
            gtol=None,
            max_nfev=steps,
        )
        return solve(best.x)[0]

    def _solve(self, model: Model, gain: float | None) -> tuple[Fit, Array, Array, Array]:
        blocks = [self.problem.columns(name, shape) for name, shape in model.items()]
        white = self.problem.whiten(np.hstack(blocks))
        a, target, ridge = self.project(white), self.target, 1e-11 * (white * white).sum(axis=0) + 1e-30
        if gain is not None:
            a, target, ridge = a[:, 1:], target - gain * a[:, 0], ridge[1:]
        inverse = np.linalg.inv(a.T @ a + np.diag(ridge))
        solved = inverse @ (a.T @ target)
        error = target - a @ solved
        weights = {}
        solved = solved if gain is None else np.r_[gain, solved]
        for name, block in zip(model, blocks, strict=True):
            weights[name], solved = solved[: block.shape[1]], solved[block.shape[1] :]
        return Fit(model, weights, self.problem.deviance(float(error @ error))), error, a, inverse
