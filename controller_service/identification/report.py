"""The findings on the terminal, and the report page with its step responses and fits."""

from pathlib import Path
from typing import Any

import numpy as np
from plotly import graph_objects as go
from plotly.subplots import make_subplots

from controller_service.config.values import SECONDS
from controller_service.identification.fitting import Response
from controller_service.identification.outcome import Outcome
from controller_service.identification.record import Array, Record
from controller_service.offline.page import Page, Sheet

_DATA, _MODEL, _DOUBT, _UNSEEN = "#9aa5b1", "#1f5fa8", "#c77700", "#1b8a5a"


def tell(outcome: Outcome, sheet: Sheet) -> None:
    heading, *rows = outcome.table()
    sheet.heading("Responses")
    sheet.table(heading, rows)
    for line in outcome.scores():
        sheet.text(line)
    for line in outcome.warnings():
        sheet.warning(line)


def write_report(outcome: Outcome, data: Path, path: Path) -> None:
    page = Page(f"Model from {data.name}")
    for line in outcome.record.summary():
        page.text(line)
    tell(outcome, page)
    page.heading("Step responses")
    page.text(
        "To a step of one unit. The band spans the gain's 95 % interval; orange is a gain that is not known."
    )
    for cv in outcome.results:
        page.figure(_steps(outcome, cv))
    page.heading("Fits")
    page.text(
        "The model runs free, from the inputs alone, so drift shows as a gap. Green is a second model, "
        "fitted without the last third of the data."
    )
    page.figure(_fits(outcome))
    page.save(path)


def _line(x: Any, y: Array, colour: str, name: str, **style: Any) -> Any:
    return go.Scatter(x=x, y=y, mode="lines", name=name, showlegend=False, line={"color": colour, **style})


def _duration(response: Response) -> float:
    return response.shape.delay + 5 * sum(response.shape.lags) if response.shape else 0


def _steps(outcome: Outcome, cv: str) -> Any:
    responses, record = outcome.results[cv].responses, outcome.record
    columns = min(len(responses), 4)
    rows = -(-len(responses) // columns)
    figure = make_subplots(rows, columns, subplot_titles=[f"{name} → {cv}" for name in responses])
    samples = int(np.clip(max(map(_duration, responses.values())), 30, 2 * len(record.times)))
    shown = slice(None, None, samples // 400 + 1)
    time = (np.arange(samples) * record.step / SECONDS[outcome.time_unit])[shown]
    for i, response in enumerate(responses.values()):
        unit = (response.shape.simulate(np.ones(samples)) if response.shape else np.zeros(samples))[shown]
        colour, at = _DOUBT if response.doubt else _MODEL, {"row": i // columns + 1, "col": i % columns + 1}
        if response.shape and np.isfinite(response.interval).all():
            low, high = (_line(time, end * unit, colour, "95 %", width=0) for end in response.interval)
            figure.add_trace(low, **at)
            figure.add_trace(high.update(fill="tonexty", fillcolor="rgba(120,140,170,.2)"), **at)
        figure.add_trace(_line(time, response.gain * unit, colour, "step"), **at)
    figure.update_xaxes(title_text=outcome.time_unit, row=rows)
    return figure.update_layout(height=60 + 220 * rows, margin={"t": 40, "b": 40})


def _broken(record: Record, values: Array) -> Array:
    """With a hole between stretches, so that no line is drawn across a gap."""
    return np.insert(values, list(record.starts[1:]), np.nan)


def _fits(outcome: Outcome) -> Any:
    record = outcome.record
    names = [*record.outputs, *record.inputs]
    titles = [
        f"{name} ({record.units[name]})" if record.units.get(name) and name[-1] not in ")]" else name
        for name in names
    ]
    heights = [200 if name in record.outputs else 110 for name in names]
    figure = make_subplots(
        len(names),
        1,
        shared_xaxes=True,
        subplot_titles=titles,
        row_heights=heights,
        vertical_spacing=0.25 / len(names),
    )
    time = _broken(record, record.times - record.times[0]) / SECONDS[outcome.time_unit]
    for row, name in enumerate(names, 1):
        if name in record.inputs:
            traces = [_line(time, _broken(record, record.inputs[name]), _MODEL, name, shape="hv")]
        else:
            result, measured = outcome.results[name], _broken(record, record.outputs[name])
            traces = [
                _line(time, measured, _DATA, "measured").update(
                    mode="markers", marker={"size": 3, "color": _DATA}
                ),
                _line(time, _broken(record, result.fitted.values), _MODEL, "model"),
                _line(time, _broken(record, result.validated.values), _UNSEEN, "not fitted"),
            ]
        figure.add_traces(traces, rows=row, cols=1)
    figure.update_xaxes(title_text=f"{outcome.time_unit} from the first sample", row=len(names))
    return figure.update_layout(height=80 + int(1.3 * sum(heights)), margin={"t": 40, "b": 40})
