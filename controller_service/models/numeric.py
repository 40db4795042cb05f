"""Python equations that cannot be traced, with Jacobians by central differences."""

from collections.abc import Callable

import numpy as np
from scipy.integrate import solve_ivp

from controller_service.models.equations import Equations
from controller_service.models.model import Array, Model, ModelError


class NumericModel(Model):
    def __init__(self, equations: Equations) -> None:
        self.layout, self.nominal = equations.layout, equations.nominal
        self._equations = equations
        self.notices = (
            f"{equations.path.name} cannot be traced, so its Jacobians are numeric and slower. To have exact "
            "ones, use NumPy's functions instead of math's, and np.where or np.maximum instead of if and max.",
        )

    def step(self, point: Array) -> Array:
        return self._steps(point[None]).ravel()

    def output(self, point: Array) -> Array:
        return self._outputs(point[None]).ravel()

    def step_jacobian(self, point: Array) -> tuple[Array, Array]:
        return self._differences(self._steps, point)

    def output_jacobian(self, point: Array) -> tuple[Array, Array]:
        return self._differences(self._outputs, point)

    def _differences(self, function: Callable[[Array], Array], point: Array) -> tuple[Array, Array]:
        h = 1e-5 * self._equations.typical
        values = function(np.vstack((point, point + np.diag(h), point - np.diag(h))))
        above, below = np.split(values[1:], 2)
        return values[0], (above - below).T / (2 * h)

    def _outputs(self, points: Array) -> Array:
        return np.array([self._equations.evaluate(self._equations.output, point) for point in points])

    def _changes(self, points: Array) -> Array:
        return np.array([self._equations.evaluate(self._equations.change, point) for point in points])

    def _steps(self, points: Array) -> Array:
        if not self._equations.continuous:
            return self._changes(points)
        # All points share one integration, so its choice of steps cancels in their differences.
        nx, points, calls = self.layout.nx, points.copy(), 0

        def rates(_: float, states: Array) -> Array:
            nonlocal calls
            calls += 1
            points[:, :nx] = states.reshape(-1, nx)
            values = self._changes(points).ravel()
            if calls > 20_000 or not np.isfinite(values).all():
                raise ModelError("the equations could not be integrated")
            return values

        tolerance = 1e-11 * np.tile(self._equations.typical[:nx], len(points))
        span, start = (0, self._equations.period), points[:, :nx].flatten()
        result = solve_ivp(rates, span, start, "LSODA", rtol=1e-9, atol=tolerance, lband=nx - 1, uband=nx - 1)
        if not result.success:
            raise ModelError("the equations could not be integrated")
        return np.array(result.y[:, -1].reshape(-1, nx))
