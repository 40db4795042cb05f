"""A simulated plant made from the class `Simulator` in a user's Python file."""

import inspect
import math
import numbers
import sys
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from controller_service.config import Config
from controller_service.config.files import read_text, suggest
from controller_service.errors import InputError
from controller_service.simulation.model_plant import describe
from plant_simulators.process import Variable

_METHODS = {"advance": ("self", "inputs", "seconds"), "read": ("self",)}


class UserPlant:
    """A `Process`. The controller file says which names are MVs, CVs, DVs and flags; other inputs are knobs."""

    def __init__(self, path: Path, config: Config, seed: int, options: Mapping[str, object]) -> None:
        if seed < 0:
            raise InputError(f"the seed must be 0 or more, not {seed}")
        self._path, self._config, self._sample = path, config, 0
        self._class = self._load()
        self._check_signatures(options)
        with self._blaming():
            self._simulator = self._class(seed, **options)
        self._inputs = self._first_inputs()
        plant = describe(config, self._inputs)
        flags = tuple(replace(flag, nominal=bool(self._inputs[flag.name])) for flag in plant.flags)
        knobs = tuple(
            Variable(name, value)
            for name, value in self._inputs.items()
            if name not in config.variables and name not in config.flag
        )
        self.description = replace(plant, flags=flags, knobs=knobs)
        self._shown: dict[str, float | None] = {}
        self._true: dict[str, float] = {}
        self._counts = {f"{name}.sample": 0.0 for name, cv in config.cv.items() if cv.interval}
        self._read()

    def advance(self, mvs: Mapping[str, float]) -> None:
        self._inputs.update(mvs)
        with self._blaming():
            self._simulator.advance(dict(self._inputs), self._config.sample_time)
        self._sample += 1
        self._read()

    def measurements(self) -> dict[str, float | None]:
        given = {name: self._inputs[name] for name in (*self._config.dv, *self._config.flag)}
        return {**given, **self._shown, **self._counts}

    def true_values(self) -> dict[str, float]:
        return {name: self._inputs[name] for name in self._config.dv} | self._true | self._counts

    def set(self, name: str, value: float) -> None:
        if name in self._inputs:
            self._inputs[name] = value

    def _load(self) -> Any:
        source = read_text(self._path)
        # As when Python runs the file: it can import its neighbours, and dataclasses can find their module.
        module = sys.modules["__plantmpc_simulator__"] = ModuleType("__plantmpc_simulator__")
        module.__file__ = str(self._path)
        if (folder := str(self._path.resolve().parent)) not in sys.path:
            sys.path.append(folder)
        with self._blaming():
            exec(compile(source, str(self._path), "exec", dont_inherit=True), vars(module))
        kind = vars(module).get("Simulator")
        if not inspect.isclass(kind):
            raise InputError(f"{self._path}: has no class Simulator; give your class that name")
        return kind

    def _check_signatures(self, options: Mapping[str, object]) -> None:
        for name, arguments in _METHODS.items():
            try:
                inspect.signature(getattr(self._class, name)).bind(*arguments)
            except (AttributeError, TypeError):
                wanted = f"def {name}({', '.join(arguments)})"
                raise InputError(f"{self._place(name)}: Simulator needs {wanted}") from None
        try:
            inspect.signature(self._class).bind(0, **options)
        except TypeError as error:
            raise InputError(
                f"{self._place('__init__')}: Simulator({', '.join(['seed', *options])}) cannot be called "
                f"({error}); its __init__ must take the seed, then each option by name"
            ) from None

    def _first_inputs(self) -> dict[str, float]:
        with self._blaming():
            inputs = getattr(self._simulator, "inputs", None)
        if not isinstance(inputs, Mapping):
            raise InputError(f"{self._path}: Simulator needs `inputs`, a dict of each input's first value")
        config = self._config
        for name in (*config.mv, *config.dv, *config.flag):
            if name not in inputs:
                cure = suggest(name, map(str, inputs))
                raise InputError(f"{self._path}: Simulator.inputs lacks the controller's {name!r}; {cure}")
        first = {}
        for name, value in inputs.items():
            if not isinstance(name, str) or name in config.cv:
                raise InputError(f"{self._path}: Simulator.inputs: {name!r} is no input's name; remove it")
            if not (_is_number(value) and math.isfinite(value)):
                raise InputError(
                    f"{self._path}: Simulator.inputs: {name} is {value!r:.40}; give a finite number, True or False"
                )
            is_switch = isinstance(value, bool | np.bool_) and name not in config.variables
            first[name] = bool(value) if is_switch else float(value)
        return first

    def _read(self) -> None:
        """Once per sample, so that the simulator may draw its noise there."""
        with self._blaming():
            values = self._simulator.read()
        if not isinstance(values, Mapping):
            raise InputError(f"{self._place('read')}: read() returned {values!r:.40}; return a dict by name")
        config = self._config
        for name in config.cv:
            if name not in values:
                cure = suggest(name, map(str, values))
                raise InputError(f"{self._place('read')}: read() lacks the controller's {name!r}; {cure}")
        before = self._shown
        names = [name for name in (*config.cv, *config.dv, *config.flag) if name in values]
        self._shown = {name: self._number(values, name) for name in names}
        for name, reading in self._shown.items():
            if name in config.flag:
                self._shown[name] = None if reading is None else bool(reading)
                continue
            true = self._number(values, f"{name}.true" if f"{name}.true" in values else name)
            if true is not None:  # while the sensor is Bad, the last reading stands in for the truth
                self._true[name] = true
            elif name not in self._true:
                cure = f'give a first reading, or "{name}.true"'
                raise InputError(f"{self._place('read')}: read() starts with no value for {name}; {cure}")
            if f"{name}.sample" in self._counts and reading != before.get(name, reading):
                self._counts[f"{name}.sample"] += 1

    def _number(self, values: Mapping[str, Any], name: str) -> float | None:
        value = values[name]
        if value is not None and not _is_number(value):
            raise InputError(
                f"{self._place('read')}: read() gave {value!r:.40} for {name}; give a number, or None for Bad"
            )
        return None if value is None else float(value)

    def _place(self, method: str) -> str:
        """The file, and the line at which a method of the class is defined in it."""
        code = getattr(getattr(self._class, method, None), "__code__", None)
        if code and code.co_filename == str(self._path):
            return f"{self._path}, line {code.co_firstlineno}"
        return str(self._path)

    @contextmanager
    def _blaming(self) -> Iterator[None]:
        """Whatever the user's code raises is told by the last line of their file that ran."""
        try:
            yield
        except (Exception, SystemExit) as error:
            place, text = str(self._path), str(error)
            for frame in traceback.extract_tb(error.__traceback__):
                if frame.filename == str(self._path):
                    place = f"{self._path}, line {frame.lineno}"
            if isinstance(error, SyntaxError) and error.filename == str(self._path):
                place, text = f"{self._path}, line {error.lineno}", error.msg
            if self._sample:
                text += f" ({self._sample * self._config.sample_time:.10g} s into the run)"
            raise InputError(f"{place}: {type(error).__name__}: {text}") from None


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real | np.bool_)
