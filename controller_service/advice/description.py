"""A controller file in tables: the model as it was understood, and the tuning that was derived."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from controller_service.advice.findings import condition_number
from controller_service.advice.operating_point import resting_cvs
from controller_service.config import Config
from controller_service.config.models import PythonModel
from controller_service.config.values import format_duration
from controller_service.engine import Engine
from controller_service.models.transform import transform_of

WIDEST = 10  # columns of a matrix; a wider one is given by each row's largest entry


class Section(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]


def describe(config: Config, engine: Engine) -> Iterator[Section]:
    dynamics, tuning, period = engine.dynamics, engine.planner.tuning, config.sample_time
    gains, ramps = dynamics.steady_gains, dynamics.integrating
    gains = gains * dynamics.scales.y[:, None] / dynamics.input_spans
    gains[ramps] *= 60 / period
    labels = [
        f"{name} (ramps; per min)" if ramp else name for name, ramp in zip(config.cv, ramps, strict=True)
    ]
    transformed = {name: each for name, v in (config.mv | config.cv).items() if (each := transform_of(v))}
    where = " at their nominal values" if transformed else ""
    yield _matrix(f"Steady gains, in the variables' units{where}", labels, [*config.mv, *config.dv], gains)
    if min(len(config.mv), len(config.cv)) > 1:
        title = f"Relative gains (scaled condition number {condition_number(config, engine):.3g})"
        yield _matrix(title, list(config.cv), list(config.mv), np.round(dynamics.relative_gains, 3))

    poles = dynamics.poles[(dynamics.poles.imag >= 0) & (np.abs(dynamics.poles) > 1e-12)]
    slowest = sorted(poles, key=abs, reverse=True)[:8]
    title = "Poles" if len(poles) <= 8 else f"The slowest 8 of {len(poles)} poles"
    yield Section(title, ["per sample", "meaning"], [_pole(pole, period) for pole in slowest])

    point, layout = dynamics.tangent.nominal, dynamics.tangent.layout
    if isinstance(config.model, PythonModel):
        states = zip(config.model.states.items(), point, strict=False)
        rows = [[name, *_texts(guess, value)] for (name, guess), value in states]
        yield Section("States", ["", "first guess", "at rest"], rows)
    mvs = zip(config.mv.items(), point[layout.u], tuning.move_weights, tuning.target_weights, strict=True)
    rows = [
        [
            name,
            *_texts(nominal, *mv.limits),
            ", ".join(dict.fromkeys(_texts(*mv.move_limits))),
            *_texts(move, pull),
        ]
        for (name, mv), nominal, move, pull in mvs
    ]
    yield Section("MVs", ["", "nominal", "low", "high", "max_move", "move_weight", "target_weight"], rows)
    cvs = zip(config.cv.items(), resting_cvs(dynamics), tuning.cv_weights, strict=True)
    rows = [
        [name, *_texts(rest, cv.setpoint, *cv.limits, cv.scale, weight, cv.noise_level)]
        for (name, cv), rest, weight in cvs
    ]
    yield Section("CVs", ["", "at rest", "setpoint", "low", "high", "span", "weight", "noise"], rows)

    if transformed:
        rows = []
        for name, transform in transformed.items():
            variable = (config.mv | config.cv)[name]
            ends = [x if variable.transform != "log" or x > 0 else math.inf for x in variable.limits]
            slopes = [float(transform.slope(x)) if math.isfinite(x) else None for x in ends]
            factors = [slope and (slope if name in config.mv else 1 / slope) for slope in slopes]
            rows.append([name, "log" if variable.transform == "log" else "table", *_texts(*factors)])
        yield Section("Transforms: gains over those at nominal", ["", "kind", "at low", "at high"], rows)
    if config.formulas:
        rows = [[name, formula.text] for name, formula in config.formulas.items()]
        yield Section("Formulas", ["", "formula"], rows)

    yield Section("Tuning", ["", "value"], [list(row) for row in tuning_values(config, engine).items()])


def tuning_values(config: Config, engine: Engine) -> dict[str, str]:
    tuning, disturbances, period = (
        engine.planner.tuning,
        engine.estimator.system.disturbances,
        config.sample_time,
    )
    tail = "open-ended" if tuning.open_ended else "infinite" if tuning.infinite else "finite"
    values = {
        "horizon": f"{format_duration(tuning.horizon * period, 3)} ({tuning.horizon} samples), {tail}",
        "blocks": " ".join(map(str, tuning.blocks)),
        "prediction": config.tuning.prediction,
        "estimator": config.estimator.method,
    }
    for name, drift in zip(disturbances.names, disturbances.drift, strict=True):
        values[f"drift of {name}"] = f"{drift:.3g}"
    for i in tuning.buffers:
        values[f"return of {list(config.cv)[i]} to mid-range"] = format_duration(
            engine.plan_defaults.buffers[i] * period, 2
        )
    return values


def _matrix(title: str, rows: list[str], columns: list[str], values: np.ndarray) -> Section:
    if len(columns) <= WIDEST:
        return Section(
            title, ["", *columns], [[name, *_texts(*row)] for name, row in zip(rows, values, strict=True)]
        )
    largest = np.abs(values).argmax(axis=1)
    cells = [[name, columns[i], *_texts(row[i])] for name, row, i in zip(rows, values, largest, strict=True)]
    return Section(title, ["", "largest", ""], cells)


def _pole(pole: complex, period: float) -> list[str]:
    rate = math.log(abs(pole))
    time = format_duration(period / abs(rate), 3) if abs(rate) > 1e-6 else ""
    meaning = (
        "integrating" if not time else f"lag of {time}" if rate < 0 else f"unstable, growing e-fold in {time}"
    )
    if abs(np.angle(pole)) < 1e-6:
        return [f"{pole.real:.5g}", meaning]
    cycle = format_duration(2 * math.pi / abs(np.angle(pole)) * period, 3)
    return [
        f"{pole.real:.4g} +/- {pole.imag:.4g}i",
        f"{meaning if time else 'undamped'}, with a period of {cycle}",
    ]


def _texts(*values: float | None) -> list[str]:
    return ["" if value is None or math.isinf(value) else f"{value + 0:.5g}" for value in values]
