"""A linear model around a point. Its last states may be delay lines, which hold past inputs."""

from functools import cached_property

import numpy as np
from scipy import sparse

from controller_service.models.model import Array, Layout, Matrix, Model, ModelError, compact, finite


class LinearModel(Model):
    """x+ = f0 + F (v - nominal) and y = g0 + G (v - nominal)."""

    def __init__(
        self,
        layout: Layout,
        nominal: Array,
        f0: Array,
        F: Matrix,
        g0: Array,
        G: Matrix,
        lines: tuple[int, ...] = (),
    ) -> None:
        self.layout, self.nominal, self.f0, self.F, self.g0, self.G = layout, nominal, f0, F, g0, G
        self.longest_delay = max(lines, default=0)
        self.nx_undelayed = layout.nx - sum(lines)  # the number of states that are not in a delay line
        self._owners = np.repeat(np.arange(len(lines)), np.array(lines, dtype=int))

    def step(self, v: Array) -> Array:
        x: Array = self.f0 + self.F @ (v - self.nominal)
        return x

    def output(self, v: Array) -> Array:
        y: Array = self.g0 + self.G @ (v - self.nominal)
        return y

    def step_jacobian(self, v: Array) -> tuple[Array, Matrix]:
        return self.step(v), self.F

    def output_jacobian(self, v: Array) -> tuple[Array, Matrix]:
        return self.output(v), self.G

    def without_delay_lines(self, v: Array) -> Array:
        return np.concatenate((v[: self.nx_undelayed], v[self.layout.nx :]))

    def with_delay_lines(self, v: Array) -> Array:
        inputs = v[self.nx_undelayed :]
        past = (inputs - self.nominal[self.layout.nx :])[self._owners]
        return np.concatenate((v[: self.nx_undelayed], past, inputs))

    @cached_property
    def undelayed(self) -> "LinearModel":
        if not self.longest_delay:
            return self
        n, at = self.nx_undelayed, self.layout
        source = np.r_[np.arange(n), n + self._owners, n + np.arange(at.nu + at.nd)]
        merge = sparse.csr_array((np.ones(len(source)), (np.arange(len(source)), source)))
        F, G = compact(self.F[:n] @ merge), compact(self.G @ merge)
        return LinearModel(
            Layout(n, at.nu, at.nd, at.ny), self.without_delay_lines(self.nominal), self.f0[:n], F, self.g0, G
        )

    def step_response(self, samples: int, inputs: Array, offsets: Array | None = None) -> tuple[Array, Array]:
        """The effect of steps: column i moves v by inputs[:, i] and adds offsets[:, i] to every new state.

        Returns the outputs, indexed [sample - 1, CV, column], and the largest excursion of each state.
        """
        at, v = self.layout, inputs.copy()
        outputs, peak = np.empty((samples, at.ny, v.shape[1])), np.zeros((at.nx, v.shape[1]))
        for j in range(samples):
            v[at.x] = self.F @ v + (0 if offsets is None else offsets)
            outputs[j] = self.G @ v
            np.maximum(peak, np.abs(v[at.x]), out=peak)
        return outputs, peak.max(axis=1, initial=0)


def linearise(model: Model, v: Array) -> LinearModel:
    """The tangent at v. It keeps f(v) - x, so it is exact at v whether or not the plant is at rest."""
    if isinstance(model, LinearModel):
        return model
    f0, F = model.step_jacobian(v)
    g0, G = model.output_jacobian(v)
    if not all(map(finite, (f0, g0, F, G))):
        raise ModelError("the equations or their derivatives are not finite")
    return LinearModel(model.layout, v.copy(), f0, F, g0, G)
