"""A linear model around a point. Its last states may be delay lines, which hold past inputs."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from controller_service.models.model import Array, Layout, Matrix, Model, ModelError, compact, finite


class LinearModel(Model):
    """Equation 2: x+ = f0 + F (point - nominal) and y = g0 + G (point - nominal)."""

    def __init__(
        self,
        layout: Layout,
        nominal: Array,
        f0: Array,
        F: Matrix,
        g0: Array,
        G: Matrix,
        delay_lines: tuple[int, ...] = (),
    ) -> None:
        """`delay_lines` gives the length of each input's line."""
        self.layout, self.nominal = layout, nominal
        self.f0, self.F = f0, F
        self.g0, self.G = g0, G
        self.longest_delay = max(delay_lines, default=0)
        self.nx_undelayed = layout.nx - sum(delay_lines)
        # For each state in a delay line, the input whose past it holds.
        self._delayed_inputs = np.repeat(np.arange(len(delay_lines)), np.array(delay_lines, dtype=int))

    def step(self, point: Array) -> Array:
        x: Array = self.f0 + self.F.dot(point - self.nominal)
        return x

    def output(self, point: Array) -> Array:
        y: Array = self.g0 + self.G.dot(point - self.nominal)
        return y

    def step_jacobian(self, point: Array) -> tuple[Array, Matrix]:
        return self.step(point), self.F

    def output_jacobian(self, point: Array) -> tuple[Array, Matrix]:
        return self.output(point), self.G

    def without_delay_lines(self, point: Array) -> Array:
        return np.concatenate((point[: self.nx_undelayed], point[self.layout.nx :]))

    def with_delay_lines(self, point: Array) -> Array:
        states, inputs = point[: self.nx_undelayed], point[self.nx_undelayed :]
        past = (inputs - self.nominal[self.layout.nx :])[self._delayed_inputs]
        return np.concatenate((states, past, inputs))

    @cached_property
    def undelayed(self) -> "LinearModel":
        if not self.longest_delay:
            return self
        nx, layout = self.nx_undelayed, self.layout
        # Every past value of an input becomes its present one, so their columns add up.
        columns = np.r_[np.arange(nx), nx + self._delayed_inputs, nx + np.arange(layout.nu + layout.nd)]
        merge = sparse.csr_array((np.ones(len(columns)), (np.arange(len(columns)), columns)))
        return LinearModel(
            Layout(nx, layout.nu, layout.nd, layout.ny),
            nominal=self.without_delay_lines(self.nominal),
            f0=self.f0[:nx],
            F=compact(self.F[:nx] @ merge),
            g0=self.g0,
            G=compact(self.G @ merge),
        )

    def step_response(self, samples: int, steps: Array, offsets: Array | None = None) -> Array:
        """The change of the CVs, [sample - 1, CV, column].

        Column i moves the point by steps[:, i], and adds offsets[:, i] to every new state.
        """
        outputs = np.empty((samples, self.layout.ny, steps.shape[1]))
        for j, change in enumerate(self._changes(samples, steps, offsets)):
            outputs[j] = self.G @ change
        return outputs

    def state_excursions(self, samples: int, steps: Array) -> Array:
        """The furthest that any of the steps takes each state."""
        furthest = np.zeros(self.layout.nx)
        for change in self._changes(samples, steps, None):
            furthest = np.maximum(furthest, np.abs(change[self.layout.x]).max(axis=1, initial=0))
        return furthest

    def _changes(self, samples: int, steps: Array, offsets: Array | None) -> Iterator[Array]:
        """Of the point, sample after sample."""
        change = steps.copy()
        for _ in range(samples):
            change[self.layout.x] = self.F @ change
            if offsets is not None:
                change[self.layout.x] += offsets
            yield change


def linearise(model: Model, point: Array) -> LinearModel:
    """The tangent, equation 2. It keeps f(point) - x, so it is exact there whether or not the plant is at rest."""
    if isinstance(model, LinearModel):
        return model
    f0, F = model.step_jacobian(point)
    g0, G = model.output_jacobian(point)
    if not all(finite(part) for part in (f0, g0, F, G)):
        raise ModelError("the equations or their derivatives are not finite")
    return LinearModel(model.layout, point.copy(), f0, F, g0, G)
