"""Python equations traced by CasADi, for exact Jacobians and quick roll-outs."""

import io
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr
from typing import Any

import casadi as ca
import numpy as np

from controller_service.models.equations import Equations
from controller_service.models.model import Array, Model, ModelError, Trajectory

_QUIET = {"disable_internal_warnings": True, "show_eval_warnings": False}


class NotTraceable(Exception):
    """The equations do something that symbols cannot follow."""


class _Silence:
    """Standard error belongs to the process, so the first thread in diverts it and the last one out restores it."""

    def __init__(self) -> None:
        self._lock, self._inside, self._diversion = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            self._inside += 1
            if self._inside == 1:
                self._diversion.enter_context(redirect_stderr(io.StringIO()))

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._diversion.close()


_SILENCE = _Silence()


@contextmanager
def hushed(failure: Exception) -> Iterator[None]:
    """When an integration fails, CasADi prints every argument, which would flood the log."""
    try:
        with _SILENCE:
            yield
    except RuntimeError as error:
        raise failure from error


class Compiled:
    """A CasADi function bound to NumPy buffers, which saves the 90 us that an ordinary call costs."""

    def __init__(self, inputs: list[Any], outputs: list[Any]) -> None:
        function = ca.Function("compiled", inputs, [ca.densify(output) for output in outputs])
        self._buffer, self._run = function.buffer()
        self._integrates = isinstance(inputs[0], ca.MX)
        # CasADi stores columns first, so each of its matrices is one of ours transposed.
        self._inputs = [np.zeros(symbol.shape[::-1]) for symbol in inputs]
        self._outputs = [np.zeros(output.shape[::-1]) for output in outputs]
        for i, array in enumerate(self._inputs):
            self._buffer.set_arg(i, array.ravel().data)
        for i, array in enumerate(self._outputs):
            self._buffer.set_res(i, array.ravel().data)

    def __call__(self, *arguments: Array) -> list[Array]:
        for buffer, argument in zip(self._inputs, arguments, strict=True):
            buffer[...] = argument
        if self._integrates:
            with hushed(ModelError("the equations could not be integrated")):
                self._run()
                if self._buffer.ret():
                    raise RuntimeError
        else:
            self._run()  # plain arithmetic cannot fail, though it can give NaN
        return [output.copy() for output in self._outputs]


class TracedModel(Model):
    def __init__(self, equations: Equations) -> None:
        self.layout, self.nominal = equations.layout, equations.nominal
        self.continuous = equations.continuous
        point = ca.SX.sym("point", len(self.nominal))
        change, output = _trace(equations, point)
        self.g = ca.Function("g", [point], [output])
        if equations.continuous:
            self.f = _integrated(equations, point, change)
            self.symbol = ca.MX.sym  # scalar symbols cannot follow an integrator
        else:
            self.f = ca.Function("f", [point], [change])
            self.symbol = ca.SX.sym

        point = self.symbol("point", len(self.nominal))
        x, y = self.f(point), self.g(point)
        self._f_jacobian = ca.Function("F", [point], [x, ca.jacobian(x, point).T])
        self._g_jacobian = ca.Function("G", [point], [y, ca.jacobian(y, point).T])
        self._step, self._output = Compiled([point], [x]), Compiled([point], [y])
        self._step_jacobian = Compiled([point], list(self._f_jacobian(point)))
        self._output_jacobian = Compiled([point], list(self._g_jacobian(point)))
        self._rollouts: dict[tuple[int, bool], Compiled] = {}

    def step(self, point: Array) -> Array:
        return self._step(point)[0].ravel()

    def output(self, point: Array) -> Array:
        return self._output(point)[0].ravel()

    def step_jacobian(self, point: Array) -> tuple[Array, Array]:
        x, F = self._step_jacobian(point)
        return x.ravel(), F

    def output_jacobian(self, point: Array) -> tuple[Array, Array]:
        y, G = self._output_jacobian(point)
        return y.ravel(), G

    def rollout(
        self, x: Array, acting: Array, seen: Array, offset: Array, jacobians: bool = False
    ) -> Trajectory:
        key = (len(acting), jacobians)
        if key not in self._rollouts:
            self._rollouts[key] = Compiled(*self.unroll(*key))
        last, y, *slopes = self._rollouts[key](x, acting, seen, offset)
        return Trajectory(
            last.ravel(), y, *(slope.reshape(len(acting), -1, len(self.nominal)) for slope in slopes)
        )

    def unroll(self, samples: int, jacobians: bool) -> tuple[list[Any], list[Any]]:
        """The arguments and results of `rollout`, as symbols with a column per sample."""
        nx = self.layout.nx
        start, offset = self.symbol("x", nx), self.symbol("offset", nx)
        acting, seen = (self.symbol(name, len(self.nominal) - nx, samples) for name in ("acting", "seen"))
        f, g = (self._f_jacobian, self._g_jacobian) if jacobians else (self.f, self.g)
        x, columns = start, []
        for j in range(samples):
            x, *F = f.call([ca.vertcat(x, acting[:, j])])
            x = x + offset
            y, *G = g.call([ca.vertcat(x, seen[:, j])])
            columns.append([y, *F, *G])
        trajectories = [ca.horzcat(*parts) for parts in zip(*columns, strict=True)]
        return [start, acting, seen, offset], [x, *trajectories]


def _trace(equations: Equations, point: Any) -> list[Any]:
    """Tracing can go wrong in silence (math.sqrt of a symbol is NaN), so the result is checked."""
    mode = ca.GlobalOptions.getNumpyMode()
    ca.GlobalOptions.setNumpyMode(-1)
    functions = (equations.change, equations.output)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            traced = [ca.vertcat(*map(ca.SX, function(ca.vertsplit(point)))) for function in functions]
    except Exception as error:
        raise NotTraceable from error
    finally:
        ca.GlobalOptions.setNumpyMode(mode)

    nudges = np.random.default_rng(0).uniform(-1, 1, (6, len(equations.nominal))) * equations.typical
    for function, symbols in zip(functions, traced, strict=True):
        compiled = Compiled([point], [symbols])
        for probe in equations.nominal + nudges * np.array([[0], [0.01], [0.01], [0.1], [0.1], [0.5]]):
            try:
                plain = equations.evaluate(function, probe)
            except ModelError:
                continue
            noise = 1e-9 * np.abs(np.nan_to_num(plain)).max() + 1e-12
            if not np.allclose(compiled(probe)[0].ravel(), plain, rtol=1e-7, atol=noise, equal_nan=True):
                raise NotTraceable
    return traced


def _integrated(equations: Equations, point: Any, derivative: Any) -> Any:
    """One sample by CVODES, whose adaptive implicit steps cope with stiff equations."""
    nx, size = equations.layout.nx, equations.typical
    scaled = ca.SX.sym("scaled", len(size))
    rate = ca.substitute(derivative, point, scaled * size) * equations.period / size[:nx]
    options = {"reltol": 1e-9, "abstol": 1e-11, "max_num_steps": 20_000, **_QUIET}
    sample = ca.integrator(
        "sample", "cvodes", {"x": scaled[:nx], "p": scaled[nx:], "ode": rate}, 0, 1, options
    )
    unscaled = ca.MX.sym("point", len(size))
    start = unscaled / size
    # Forward sensitivities only: CVODES's adjoint mode is slower at these sizes and fails more often.
    end = sample(x0=start[:nx], p=start[nx:])["xf"] * size[:nx]
    return ca.Function("f", [unscaled], [end], {"ad_weight": 0, "enable_reverse": False})
