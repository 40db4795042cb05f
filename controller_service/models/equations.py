"""Loading a user's Python model file, and calling it by names."""

import inspect
import traceback
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from controller_service.config import Config
from controller_service.config.files import suggest
from controller_service.config.models import PythonModel
from controller_service.config.values import SECONDS
from controller_service.errors import InputError
from controller_service.models.model import Array, Layout, ModelError


class Signals:
    """The x, u, d or p that a model's functions get: x.volume, or x["volume"]."""

    def __init__(self, names: Sequence[str], values: Sequence[Any]) -> None:
        self.__dict__.update(zip(names, values, strict=True))

    def __getitem__(self, name: str) -> Any:
        if not isinstance(name, str):
            raise TypeError(
                f"signals go by name, such as {next(iter(vars(self)), 'x.volume')}, not by position"
            )
        return getattr(self, name)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"{name!r} is not in this argument of (x, u, d, p); {suggest(name, vars(self))}")


class Equations:
    """`change` and `output` take a point, of numbers or of symbols, and return a list."""

    def __init__(self, config: Config, model: PythonModel) -> None:
        self.path = model.file
        self._states, self._parameters = list(model.states), list(model.parameters)
        self._mvs, self._dvs, self._cvs = list(config.mv), list(config.dv), list(config.cv)
        self.layout = Layout(len(model.states), len(config.mv), len(config.dv), len(config.cv))
        mvs = [
            mv.nominal if "nominal" in mv.model_fields_set else _middle(*mv.limits)
            for mv in config.mv.values()
        ]
        dvs = [dv.nominal for dv in config.dv.values()]
        self.nominal = np.array([*model.states.values(), *mvs, *dvs, *model.parameters.values()], dtype=float)
        self.typical = np.where(self.nominal != 0, np.abs(self.nominal), 1.0)
        spans = [variable.scale for variable in (*config.mv.values(), *config.dv.values())]
        self.typical[self.layout.u.start : self.layout.d.stop] = spans

        self._functions = _run(self.path, model.source)
        kinds = [name for name in ("derivative", "step") if _takes_four(self._functions.get(name))]
        if len(kinds) != 1 or not _takes_four(self._functions.get("output")):
            raise InputError(
                f"{self.path}: define output(x, u, d, p), and either derivative(x, u, d, p) or step(x, u, d, p)"
            )
        self._kind = kinds[0]
        self.continuous = self._kind == "derivative"
        if self.continuous and model.time_unit is None:
            raise InputError('model.time_unit: derivative() needs it; add time_unit = "s", "min" or "h"')
        self.period = config.sample_time / SECONDS[model.time_unit or "s"]

        for name, function in ((self._kind, self.change), ("output", self.output)):
            try:
                finite = np.isfinite(self.evaluate(function, self.nominal)).all()
            except ModelError as error:
                raise InputError(f"{error}; mend the model file") from None
            if not finite:
                cure = "check the first guesses in model.states and each MV's and DV's nominal"
                raise InputError(f"{self.path}: {name}() is not finite at the operating point; {cure}")

    def change(self, point: Sequence[Any]) -> list[Any]:
        """The states' derivatives, or their next values."""
        return self._call(self._kind, point, self._states)

    def output(self, point: Sequence[Any]) -> list[Any]:
        return self._call("output", point, self._cvs)

    def evaluate(self, function: Callable[[Sequence[Any]], list[Any]], point: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                values = function(list(point))
                return np.array(values, dtype=float).reshape(len(values))
        except Exception as error:
            raise ModelError(_blame(self.path, error)) from error

    def _call(self, function: str, point: Sequence[Any], wanted: list[str]) -> list[Any]:
        layout = self.layout
        x = Signals(self._states, point[layout.x])
        u = Signals(self._mvs, point[layout.u])
        d = Signals(self._dvs, point[layout.d])
        p = Signals(self._parameters, point[layout.p])
        result = self._functions[function](x, u, d, p)
        if not isinstance(result, Mapping) or result.keys() != set(wanted):
            found = f"the keys {list(result)}" if isinstance(result, Mapping) else type(result).__name__
            raise TypeError(f"{function}() must return a dict with the keys {wanted}, but returned {found}")
        return [result[name] for name in wanted]


def _takes_four(function: Any) -> bool:
    try:
        inspect.signature(function).bind("x", "u", "d", "p")
    except (TypeError, ValueError):
        return False
    return True


def _middle(low: float, high: float) -> float:
    return (low + high) / 2 if np.isfinite(high - low) else float(np.clip(0, low, high))


def _run(path: Path, text: str) -> dict[str, Any]:
    names: dict[str, Any] = {"__name__": "__plantmpc_model__", "__file__": str(path)}
    try:
        exec(compile(text, str(path), "exec", dont_inherit=True), names)
    except (Exception, SystemExit) as error:
        raise InputError(f"{_blame(path, error)}; mend the model file") from None
    return names


def _blame(path: Path, error: BaseException) -> str:
    lines = [
        frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)
    ]
    text = str(error)
    if isinstance(error, SyntaxError):
        lines, text = [*lines, error.lineno], error.msg
    return f"{path}{f', line {lines[-1]}' if lines else ''}: {type(error).__name__}: {text}"
