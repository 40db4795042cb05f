"""The findings on the terminal, and the report page with its step responses and fits."""

from pathlib import Path
from typing import Any

import numpy as np
from plotly import graph_objects as go
from plotly.subplots import make_subplots

from controller_service.config.values import SECONDS
from controller_service.identification.outcome import Outcome
from controller_service.identification.record import Array
from controller_service.identification.report_matrix import DATA, MODEL, line, matrix
from controller_service.reports.page import Page, Sheet

_UNSEEN = "#1b8a5a"
MOST_POINTS = 2500  # of a trend


def tell(outcome: Outcome, sheet: Sheet) -> None:
    heading, *rows = outcome.table()
    sheet.heading("Responses")
    sheet.table(heading, rows)
    for cv in outcome.results:
        sheet.text(outcome.score(cv))
    _caution(outcome, sheet)


def _caution(outcome: Outcome, sheet: Sheet) -> None:
    for text in outcome.warnings():
        sheet.warning(text)
    if steps := outcome.next_steps():
        sheet.heading("The steps that would help most")
        for text in steps:
            sheet.text(text)


def write_report(outcome: Outcome, data: list[Path], path: Path) -> None:
    page = Page(f"Model from {', '.join(each.name for each in data)}")
    for text in outcome.record.summary():
        page.text(text)
    page.heading("Step responses")
    page.text(
        "Each input is stepped by its typical move, so a row shows what moves its CV most. Blue is a known response, "
        "and orange one that is not known. Grey is the model-free curve, with its 95 % band. The numbers are gains."
    )
    for figure in matrix(outcome):
        page.figure(figure)
    _caution(outcome, page)
    page.heading("Predictions and residuals")
    page.text(
        "The model runs free, from the inputs alone, so drift shows in the residual. Green is a second model, "
        "fitted without the last third of the data."
    )
    for cv in outcome.results:
        page.text(outcome.score(cv))
        page.figure(_fit(outcome, cv))
    page.heading("Inputs")
    page.figure(_inputs(outcome))
    heading, *rows = outcome.table()
    page.heading("Responses")
    page.table(heading, rows)
    page.save(path)


def _trend(outcome: Outcome, values: Array, colour: str, name: str, **style: Any) -> Any:
    """With a hole between stretches, so that no line is drawn across a gap."""
    record, times, shown = outcome.record, list[Any](), list[Any]()
    for stretch in record.stretches:
        rows = np.arange(stretch.start, stretch.stop)[np.isfinite(values[stretch])]
        rows = rows[:: np.count_nonzero(np.isfinite(values)) // MOST_POINTS + 1]
        times += [(record.times[rows] - record.times[0]) / SECONDS[outcome.time_unit], [np.nan]]
        shown += [values[rows], [np.nan]]
    return line(np.concatenate(times).astype(np.float32), np.concatenate(shown), colour, name, **style)


def _title(outcome: Outcome, name: str) -> str:
    unit = outcome.record.units.get(name)
    return f"{name} ({unit})" if unit and name[-1] not in ")]" else name


def _fit(outcome: Outcome, cv: str) -> Any:
    result, measured = outcome.results[cv], outcome.record.outputs[cv]
    sparse = np.count_nonzero(np.isfinite(measured)) < 700  # a browser is slow to draw more dots
    dots = {"mode": "markers", "marker": {"size": 3, "color": DATA}} if sparse else {}
    traces = [
        _trend(outcome, measured, DATA, "measured") | dots,
        _trend(outcome, result.fitted.values, MODEL, "model"),
        _trend(outcome, result.validated.values, _UNSEEN, "not fitted"),
        _trend(outcome, measured - result.fitted.values, DATA, "residual", width=1) | {"yaxis": "y2"},
    ]
    layout = {
        "height": 300,
        "margin": {"t": 10, "b": 40, "r": 10},
        "xaxis": {"anchor": "y2", "title": {"text": f"{outcome.time_unit} from the first sample"}},
        "yaxis": {"domain": [0.32, 1], "title": {"text": _title(outcome, cv)}},
        "yaxis2": {"domain": [0, 0.26], "title": {"text": "residual"}},
    }
    return go.Figure(traces, layout)


def _inputs(outcome: Outcome) -> Any:
    inputs = outcome.record.inputs
    titles = [_title(outcome, name) for name in inputs]
    figure = make_subplots(
        len(inputs), 1, shared_xaxes=True, subplot_titles=titles, vertical_spacing=0.3 / len(inputs)
    )
    for row, (name, values) in enumerate(inputs.items(), 1):
        figure.add_trace(_trend(outcome, values, MODEL, name, shape="hv", width=1), row, 1)
    figure.update_xaxes(title_text=f"{outcome.time_unit} from the first sample", row=len(inputs))
    return figure.update_layout(height=80 + 110 * len(inputs), margin={"t": 40, "b": 40, "r": 10})
