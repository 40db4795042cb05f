"""The controller file as a whole, and the checks that span its tables."""

import math
from collections.abc import Collection, Iterable
from functools import cached_property
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from controller_service.config.files import load_toml, suggest
from controller_service.config.formula import KEYWORDS, NAME, Formula, parse
from controller_service.config.grades import Grade, limits_of, values_of
from controller_service.config.methods import EstimatorTable, Safety, Storage, TuningTable
from controller_service.config.models import Model, PythonModel, Response, StateSpaceModel, TransferModel
from controller_service.config.opcua import Opcua
from controller_service.config.values import SECONDS, Mistake, Name, Period, Table
from controller_service.config.variables import Cv, Dv, Flag, Mv, Signal

VERSION = 2
MAX_VARIABLES = {"mv": 150, "cv": 300, "dv": 150, "flag": 300, "signal": 600}
MAX_SAMPLES = 2000  # in a horizon or a dead time
MAX_CURVE = 20_000  # samples


class Config(Table):
    """The top of the file."""

    version: Literal[1, 2]
    """Both take the same keys. Version 2 has better defaults, and version 1 keeps the tuning that it had."""
    name: Name
    """Names the controller in logs, metrics and the page."""
    sample_time: Period
    """The time between cycles, such as "30 s"."""
    opcua: Opcua | None = None
    mv: Annotated[dict[Name, Mv], Field(min_length=1)]
    """A table [mv.NAME] per manipulated variable."""
    cv: Annotated[dict[Name, Cv], Field(min_length=1)]
    """A table [cv.NAME] per controlled variable."""
    dv: dict[Name, Dv] = Field(default={})
    flag: dict[Name, Flag] = Field(default={})
    signal: dict[Name, Signal] = Field(default={})
    grade: dict[Name, Grade] = Field(default={})
    """A table [grade.NAME] per named grade: its setpoints, its expected DVs, and `limits = { NAME = [low, high] }`."""
    model: Annotated[Model, Field(discriminator="kind")] | None = None
    estimator: EstimatorTable = EstimatorTable()
    tuning: TuningTable = TuningTable()
    safety: Safety = Safety()
    storage: Storage = Storage()

    @cached_property
    def variables(self) -> dict[str, Mv | Cv | Dv]:
        return {**self.mv, **self.cv, **self.dv}

    @cached_property
    def setpoint_cvs(self) -> list[str]:
        return [name for name, cv in self.cv.items() if cv.setpoint is not None]

    @cached_property
    def formulas(self) -> dict[str, Formula]:
        """By the name of the CV, DV or flag."""
        texts = {name: each.formula for kind in (self.cv, self.dv, self.flag) for name, each in kind.items()}
        return {name: parse(text) for name, text in texts.items() if text}

    def samples(self, seconds: float) -> float:
        """A duration in samples. Rounding keeps 5.4 min / 1.8 min a whole number."""
        return round(seconds / self.sample_time, 9)

    def entry_limits(self, name: str) -> tuple[float, float]:
        """The engineering limits in force for an MV or a CV; for a DV, what it may be expected to become."""
        variable = self.variables[name]
        if isinstance(variable, Dv):
            limits, start = variable.valid, variable.nominal
        else:
            limits = variable.engineering_limits or variable.limits
            known = [getattr(variable, "setpoint", None), *filter(math.isfinite, limits), variable.nominal]
            start = next(value for value in known if value is not None)
        low, high = limits
        reach = 10 * variable.scale
        low, high = (
            low if math.isfinite(low) else start - reach,
            high if math.isfinite(high) else start + reach,
        )
        if getattr(variable, "transform", None) == "log" and low <= 0:
            low = 1e-9 * min(high, variable.scale)
        return low, high

    @model_validator(mode="before")
    @classmethod
    def _not_too_large(cls, data: object) -> object:
        for kind, most in MAX_VARIABLES.items():
            tables = data.get(kind) if isinstance(data, dict) else None
            if isinstance(tables, dict) and len(tables) > most:
                raise Mistake(kind, f"{len(tables)} are more than the limit of {most}; split the controller")
        return data

    @property
    def doubtful_gains(self) -> list[tuple[str, str, Response]]:
        """Each with its CV and its input."""
        rows = self.model.response if isinstance(self.model, TransferModel) else {}
        return [(cv, name, each) for cv, row in rows.items() for name, each in row.items() if each.doubtful]

    @model_validator(mode="after")
    def _names_agree(self) -> Self:
        seen = {"dcs": "the link to the DCS"}
        for kind in MAX_VARIABLES:
            for name in getattr(self, kind):
                if name in seen:
                    raise Mistake(f"{kind}.{name}", f"this name is taken by {seen[name]}; rename it")
                seen[name] = f"{kind}.{name}"
        for name, place in seen.items():
            if name.rpartition(".")[0] in seen and name.rpartition(".")[2].islower():
                raise Mistake(place, "this name could be taken for another variable's status; rename it")
        for name, cv in self.cv.items():
            _known(f"cv.{name}.masked_by", cv.masked_by, self.flag, "a flag")
            _known(f"cv.{name}.pair", [cv.pair] if cv.pair else [], self.mv, "an MV")
            self._short_enough(f"cv.{name}.delay", cv.delay)
        for name, grade in self.grade.items():
            _known(
                f"grade.{name}",
                values_of(grade),
                [*self.setpoint_cvs, *self.dv],
                "a CV with a setpoint, or a DV",
            )
            _known(f"grade.{name}.limits", limits_of(grade), self.mv | self.cv, "an MV or a CV")
            for variable, value in values_of(grade).items():
                self._may_be_entered(f"grade.{name}.{variable}", variable, value)
            for variable, pair in limits_of(grade).items():
                table = (self.mv | self.cv)[variable]
                for value, widest in zip(pair, table.engineering_limits or table.limits, strict=True):
                    if value != widest:
                        self._may_be_entered(f"grade.{name}.limits.{variable}", variable, value)
        _known("estimator.bias", self.estimator.bias or {}, self.variables, "a CV, an MV or a DV")
        parameters = self.model.parameters if isinstance(self.model, PythonModel) else {}
        _known("estimator.parameter", self.estimator.parameter, parameters, "a parameter of a Python model")
        return self

    @model_validator(mode="after")
    def _formulas_have_inputs(self) -> Self:
        for name in self.signal:
            if not NAME.fullmatch(name) or name in KEYWORDS:
                cure = "use letters, digits and underscores, with a letter first, and no and, or, not or if"
                raise Mistake(f"signal.{name}", f"a formula could not name it; {cure}")
        measured = [name for name, variable in self.variables.items() if getattr(variable, "measured", True)]
        for kind in ("cv", "dv", "flag"):
            for name in filter(self.formulas.get, getattr(self, kind)):
                key, names = f"{kind}.{name}.formula", self.formulas[name].names
                _known(key, names, [*self.signal, *measured, *self.flag], "a signal or a measured variable")
                if other := next(filter(self.formulas.get, names), None):
                    raise Mistake(key, f"{other!r} is a formula itself; write that out here, in brackets")
        return self

    @model_validator(mode="after")
    def _model_fits(self) -> Self:
        model, inputs = self.model, [*self.mv, *self.dv]
        for name, variable in (self.mv | self.cv).items() if model else ():
            place = f"{'mv' if name in self.mv else 'cv'}.{name}"
            if variable.transform and isinstance(model, PythonModel):
                raise Mistake(
                    f"{place}.transform", "is for linear models; write it into the equations instead"
                )
            if variable.transform == "log" and not variable.nominal:
                raise Mistake(f"{place}.nominal", 'is needed with transform = "log"; add the usual value')
        if isinstance(model, TransferModel):
            _known("model.response", model.response, self.cv, "a CV")
            for cv in self.cv:
                if not model.response.get(cv):
                    raise Mistake(f"model.response.{cv}", "is missing; add what moves this CV")
                _known(f"model.response.{cv}", model.response[cv], inputs, "an MV or a DV")
                for name, response in model.response[cv].items():
                    self._short_enough(
                        f"model.response.{cv}.{name}.delay", response.delay * SECONDS[model.time_unit]
                    )
                    length = response.curve[-1][0] * SECONDS[model.time_unit] if response.curve else 0
                    if self.samples(length) > MAX_CURVE:
                        cure = f"lasts more than {MAX_CURVE} samples; check time_unit, or raise sample_time"
                        raise Mistake(f"model.response.{cv}.{name}.curve", cure)
                    for key, least in (("period", 2), ("unstable", 0.5)):
                        if (
                            self.samples((getattr(response, key) or math.inf) * SECONDS[model.time_unit])
                            <= least
                        ):
                            cure = (
                                f"must be more than {least} samples; check time_unit, or shorten sample_time"
                            )
                            raise Mistake(f"model.response.{cv}.{name}.{key}", cure)
        elif isinstance(model, StateSpaceModel):
            for key, given, names in (("inputs", model.inputs, inputs), ("outputs", model.outputs, self.cv)):
                if given is not None and sorted(given) != sorted(names):
                    raise Mistake(f"model.{key}", f"list each of these once: {', '.join(names)}")
            n, m, p = len(model.A), len(inputs), len(self.cv)
            for key, (rows, columns) in {"A": (n, n), "B": (n, m), "C": (p, n), "D": (p, m)}.items():
                matrix = getattr(model, key)
                if matrix is not None and [len(row) for row in matrix] != [columns] * rows:
                    sizes = f"{n} states, {m} inputs (MVs and DVs) and {p} CVs"
                    raise Mistake(f"model.{key}", f"write {rows} rows of {columns} numbers, for {sizes}")
            _known("model.delays", model.delays, inputs, "an MV or a DV")
            for name, delay in model.delays.items():
                seconds = delay * SECONDS[model.time_unit or "s"]
                self._short_enough(f"model.delays.{name}", seconds)
                if model.discrete and self.samples(seconds) % 1:
                    raise Mistake(f"model.delays.{name}", "a discrete model needs whole samples; round it")
        return self

    @model_validator(mode="after")
    def _methods_combine(self) -> Self:
        tuning, estimator = self.tuning, self.estimator
        self._short_enough("tuning.horizon", tuning.horizon or 0)
        finite, infinite = "set tuning.infinite_horizon = false", "remove tuning.infinite_horizon = false"
        if tuning.infinite_horizon:
            _refuse(tuning, "tuning", ["control_horizon"], f"needs a finite horizon; {finite}, or use blocks")
            if tuning.prediction == "nlp":
                raise Mistake("tuning.prediction", f'"nlp" needs a finite horizon; {finite}, or use "nplpt"')
        for name, variable in {**self.mv, **self.cv}.items():
            place = f"{'mv' if name in self.mv else 'cv'}.{name}"
            if tuning.infinite_horizon:
                _refuse(variable, place, ["hold_weight"], f"needs a finite horizon; {finite}")
            else:
                keys = ["cost", "rest", "target_weight", "setpoint_rank", "limit_rank"]
                _refuse(variable, place, keys, f"needs the steady-state target; {infinite}")
        for name, mv in (
            self.mv.items() if any(v.cost for v in (*self.mv.values(), *self.cv.values())) else ()
        ):
            if not all(map(math.isfinite, mv.limits)):
                raise Mistake(
                    f"mv.{name}.limits", "a cost could drive this MV without end; close both limits"
                )
        if tuning.blocks:
            _refuse(tuning, "tuning", ["control_horizon"], "says the same as blocks; keep one of them")
        if tuning.prediction in ("npl", "nplpt", "nlp") and not isinstance(self.model, PythonModel):
            raise Mistake("tuning.prediction", "a linear model has one prediction only; remove this key")
        if tuning.prediction != "nplpt":
            keys = ["max_iterations", "error_threshold", "error_window", "move_threshold"]
            _refuse(tuning, "tuning", keys, 'applies to prediction = "nplpt" only; remove it')
        if estimator.method == "augmented":
            cure = 'does not apply to method = "augmented"; lower the drift of the biases instead'
            _refuse(estimator, "estimator", ["offset_filter", "measurement_filter"], cure)
        else:
            cure = f'needs method = "augmented"; "{estimator.method}" removes offset by itself'
            _refuse(estimator, "estimator", ["bias", "parameter", "drift"], cure)
            for name, cv in self.cv.items():
                _refuse(
                    cv,
                    f"cv.{name}",
                    ["settle_lag", "peak_sensitivity"],
                    'needs method = "augmented"; remove it',
                )
        return self

    def _may_be_entered(self, key: str, name: str, value: float) -> None:
        low, high = self.entry_limits(name)
        if not low <= value <= high:
            raise Mistake(
                key, f"{value:g} is outside [{low:g}, {high:g}]; correct it or widen the engineering limits"
            )

    def _short_enough(self, key: str, seconds: float) -> None:
        if self.samples(seconds) > MAX_SAMPLES:
            raise Mistake(key, f"is more than {MAX_SAMPLES} samples; check its unit, or raise sample_time")


def load_config(path: str | Path, text: str | None = None) -> Config:
    """Read and check a controller file. Only a controller needs its [model], and only a link its [opcua]."""
    return load_toml(Path(path), Config, VERSION, text)


def _known(key: str, names: Iterable[str], known: Collection[str], kind: str) -> None:
    for name in names:
        if name not in known:
            raise Mistake(key, f"{name!r} is not {kind}; {suggest(name, known)}")


def _refuse(table: Table, place: str, keys: list[str], problem: str) -> None:
    for key in keys:
        if key in table.model_fields_set:
            raise Mistake(f"{place}.{key}", problem)
