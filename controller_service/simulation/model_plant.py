"""A simulated plant made from a controller file's own model, with errors in it."""

import math
from collections.abc import Mapping

import numpy as np

from controller_service.config import Config
from controller_service.config.bindings import bindings
from controller_service.config.files import suggest
from controller_service.config.models import PythonModel, StateSpaceModel, TransferModel
from controller_service.config.schema import MAX_SAMPLES
from controller_service.config.values import OPEN, SECONDS
from controller_service.errors import InputError
from controller_service.models import build_model
from controller_service.models.dynamics import Dynamics
from controller_service.models.model import Array, ModelError
from controller_service.models.transform import Transforms, transform_of
from plant_simulators.process import Description, Variable

Factors = float | Mapping[str, float]

# The simulated DCS's tag for each reading and report.
_HANDSHAKE = {
    "enable": "APC.Enable",
    "in_control": "APC.InControl",
    "next_delay": "APC.Grade.Delay",
    "next_commit": "APC.Grade.Commit",
}
_ENDINGS = {"setpoint": "SP", "sample": "sample.PV"}


class ModelPlant:
    """A `Process` that starts at rest at the nominal inputs.

    `gain` and `delay` are the plant's over the model's: one factor, or factors by INPUT, CV or "CV.INPUT",
    with "" for all. Those that apply to the same response multiply. `noise` is a factor on each CV's `noise`.
    """

    def __init__(
        self,
        config: Config,
        *,
        gain: Factors = 1.0,
        delay: Factors = 1.0,
        parameters: Mapping[str, float] | None = None,
        noise: float = 0.0,
        seed: int = 0,
    ) -> None:
        if not 0 <= noise < math.inf or seed < 0:
            raise InputError("the noise factor and the seed must be finite, and 0 or more")
        gains, delays = _factors(config, "gain", gain), _factors(config, "delay", delay)
        config = _mistaken(config, gains, delays, parameters or {})
        self._config, self._model = config, build_model(config)
        try:
            at_rest = (
                Dynamics(config, self._model).tangent
                if isinstance(config.model, PythonModel)
                else self._model
            )
            self._nominal, self._rest = at_rest.nominal, self._model.output(at_rest.nominal)
        except (ArithmeticError, np.linalg.LinAlgError) as error:
            raise InputError(f"the plant has no rest point ({error}); check its parameters") from None
        layout, inputs = self._model.layout, [*config.mv, *config.dv]
        self._places = {name: layout.nx + i for i, name in enumerate(inputs)}
        self._input_gains = {name: gains.get("", 1) * gains.get(name, 1) for name in inputs}
        self._valves = {name: transform_of(mv) for name, mv in config.mv.items()}
        self._cvs = Transforms(config.cv.values())
        self._output_gains = np.array([gains.get(name, 1) for name in config.cv])
        self._v = self._nominal.copy()
        self.description = describe(config, {name: float(self._v[i]) for name, i in self._places.items()})
        self._given = {v.name: v.nominal for v in self.description.dvs + self.description.flags}

        ages = [
            config.samples(cv.delay * delays.get("", 1) * delays.get(n, 1)) for n, cv in config.cv.items()
        ]
        _short_enough(max(ages))
        whole, self._part = np.divmod(ages, 1)
        self._ages = whole.astype(int)
        self._history = np.tile(self._rest, (self._ages.max() + 2, 1))  # the model's CVs, the newest first
        self._random = np.random.default_rng(seed)
        self._deviations = noise * np.array([cv.noise_level for cv in config.cv.values()])
        self._sample, self._shown = 0, dict[str, float]()
        self._draw()

    def advance(self, mvs: Mapping[str, float]) -> None:
        for name, value in mvs.items():
            self._apply(name, value)
        self._history = np.roll(self._history, 1, axis=0)
        self._history[0] = self._outputs(step=True)
        self._sample += 1
        self._draw()

    def measurements(self) -> dict[str, float]:
        return self._shown | self._given

    def true_values(self) -> dict[str, float]:
        dvs = {dv.name: self._given[dv.name] for dv in self.description.dvs}
        return dict(zip(self._config.cv, self._cvs.backward(self._history[0]).tolist(), strict=True)) | dvs

    def set(self, name: str, value: float) -> None:
        self._given[name] = value
        if name in self._config.dv:
            self._apply(name, value)
            self._history[0] = self._outputs(step=False)
        self._sense()

    def _apply(self, name: str, value: float) -> None:
        place = self._places[name]
        nominal = self._nominal[place]
        if transform := self._valves.get(name):
            value = float(transform.forward(value))
        acting = nominal + self._input_gains[name] * (value - nominal)
        # Equations are in absolute values, where a gain error must not make a flow run backwards.
        positive = isinstance(self._config.model, PythonModel) and nominal > 0 and value >= 0
        self._v[place] = max(acting, 0) if positive else acting

    def _outputs(self, step: bool) -> Array:
        """Not a number, once the equations have failed."""
        states = self._model.layout.x
        try:
            if np.isfinite(self._v).all():
                with np.errstate(all="ignore"):
                    if step:
                        self._v[states] = self._model.step(self._v)
                    return np.asarray(
                        self._rest + self._output_gains * (self._model.output(self._v) - self._rest)
                    )
        except ModelError:
            self._v[states] = np.nan
        return np.full(len(self._rest), np.nan)

    def _draw(self) -> None:
        self._noise = self._random.normal(0, self._deviations)
        self._sense()

    def _sense(self) -> None:
        """A masked sensor freezes, and an analyser holds its result until the next one."""
        config, columns = self._config, np.arange(len(self._rest))
        newer, older = self._history[self._ages, columns], self._history[self._ages + 1, columns]
        with np.errstate(all="ignore"):
            values = self._cvs.backward(newer + self._part * (older - newer) + self._noise)
        for (name, cv), value in zip(config.cv.items(), values.tolist(), strict=True):
            if any(self._given[flag] != config.flag[flag].inverted for flag in cv.masked_by):
                continue
            if cv.interval:
                every = max(1, round(config.samples(cv.interval)))
                if self._sample % every:
                    continue
                self._given[f"{name}.sample"] = float(self._sample // every)
            self._shown[name] = value


def node_ids(config: Config) -> dict[str, str]:
    """Where the file expects each tag of the DCS around a plant that it `describe`s."""
    bound = bindings(config)
    tags = {f"{binding.key}.RSP": binding.node for binding in bound.moves}
    for binding in bound.readings + bound.reports:
        name, _, what = binding.key.rpartition(".")
        if binding.key in config.variables or binding.key in config.signal:
            tag = f"{binding.key}.{'SP' if binding.key in config.mv else 'PV'}"
        elif binding.key in config.flag:
            tag = binding.key
        elif name == "dcs":
            tag = _HANDSHAKE[what]
        else:
            tag = f"{name}.{_ENDINGS.get(what) or what.title().replace('_', '')}"
        tags[tag] = binding.node
    tags["APC.Heartbeat"] = config.opcua.heartbeat if config.opcua else None
    return {tag: node for tag, node in tags.items() if node}


def describe(config: Config, starts: Mapping[str, float]) -> Description:
    mvs = []
    for name, mv in config.mv.items():
        low, high = mv.engineering_limits or OPEN
        valve = (min(low, starts[name]), max(high, starts[name]))
        mvs.append(Variable(name, starts[name], mv.unit, mv.description, valve, mv.limits))
    cvs = [
        Variable(
            name, cv.nominal if cv.setpoint is None else cv.setpoint, cv.unit, cv.description, OPEN, cv.limits
        )
        for name, cv in config.cv.items()
    ]
    dvs = [Variable(name, starts[name], dv.unit, dv.description) for name, dv in config.dv.items()]
    dvs += [
        Variable(f"{n}.sample", 0.0, "", f"Counts the samples of {n}")
        for n, cv in config.cv.items()
        if cv.interval
    ]
    flags = [Variable(name, flag.inverted, "", flag.description) for name, flag in config.flag.items()]
    return Description(config.name, config.sample_time, tuple(mvs), tuple(cvs), tuple(dvs), tuple(flags))


def _factors(config: Config, what: str, given: Factors) -> dict[str, float]:
    factors, model = dict(given) if isinstance(given, Mapping) else {"": given}, config.model
    known = [*config.cv] if what == "delay" and isinstance(model, PythonModel) else [*config.variables]
    if isinstance(model, TransferModel):
        known += [f"{cv}.{name}" for cv, row in model.response.items() for name in row]
    for name, factor in factors.items():
        if name and name not in known:
            raise InputError(f"{name!r} has no {what} in this model; {suggest(name, known)}")
        low = 0 if what == "delay" else -1000
        if not low <= factor <= 1000:
            raise InputError(
                f"{factor:g} cannot be a {what} factor; give {low} to 1000, such as 1.2 for 20 % more"
            )
    return factors


def _mistaken(
    config: Config, gains: Mapping[str, float], delays: Mapping[str, float], parameters: Mapping[str, float]
) -> Config:
    """The file with the errors that lie inside its model. The others are applied to its inputs and outputs."""
    model, update = config.model, dict[str, object]()
    known = model.parameters if isinstance(model, PythonModel) else {}
    for name, value in parameters.items():
        if name not in known:
            raise InputError(f"{name!r} is not a parameter of a Python model; {suggest(name, known)}")
        if not math.isfinite(value):
            raise InputError(f"the parameter {name} cannot be {value}; give a finite number")

    def longer(delay: float, time_unit: str | None, *keys: str, whole: bool = False) -> float:
        per_unit = SECONDS[time_unit or "s"] / config.sample_time
        samples = _short_enough(delay * per_unit * math.prod(delays.get(key, 1) for key in ("", *keys)))
        return (round(samples) if whole else samples) / per_unit

    if isinstance(model, TransferModel):
        update["response"] = {
            cv: {
                name: response.model_copy(
                    update={
                        "gain": response.gain * gains.get(f"{cv}.{name}", 1),
                        "delay": longer(response.delay, model.time_unit, cv, name, f"{cv}.{name}"),
                    }
                )
                for name, response in row.items()
            }
            for cv, row in model.response.items()
        }
    elif isinstance(model, StateSpaceModel):
        update["delays"] = {
            name: longer(delay, model.time_unit, name, whole=model.discrete)
            for name, delay in model.delays.items()
        }
    else:
        update["parameters"] = {**known, **parameters}
    return config.model_copy(update={"model": model.model_copy(update=update)}) if model else config


def _short_enough(samples: float) -> float:
    if samples > 2 * MAX_SAMPLES:
        raise InputError(f"a dead time would be more than {2 * MAX_SAMPLES} samples; lower the delay factor")
    return samples
