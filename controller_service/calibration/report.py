"""The findings on the terminal, and the report page with its plots."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from plotly import graph_objects as go
from plotly.subplots import make_subplots

from controller_service.advice import margins
from controller_service.calibration.data import Data
from controller_service.calibration.noises import Deviation
from controller_service.calibration.parameters import NORMAL_95, PRECISE, UNKNOWN
from controller_service.calibration.procedure import Calibration, Side
from controller_service.calibration.validation import Score
from controller_service.config.values import SECONDS
from controller_service.identification.record import last_good
from controller_service.models.model import Array
from controller_service.models.transform import Transforms
from controller_service.reports import trends
from controller_service.reports.page import Page, Sheet, cell, length
from controller_service.reports.trends import Line, Panel

BEFORE, AFTER = trends.COLOURS[4], trends.COLOURS[0]
_DOTTED = {"color": "#555555", "width": 1, "dash": "dot"}
HEADER = ["", "before", "estimate", "95 % interval", "after", "verdict"]
WORSE = 1.1  # times the error before
SLOWER = 5  # times


def tell(result: Calibration, sheet: Sheet) -> None:
    if result.fit.parameters:
        _parameters(result, sheet)
    _filter(result, sheet)
    if result.after.figures:
        _loop(result, sheet)
    _validation(result, sheet)


def _parameters(result: Calibration, sheet: Sheet) -> None:
    sheet.heading("Parameters")
    rows = []
    for each in result.fit.parameters:
        name, before = each.parameter.name, each.parameter.value
        interval, after = f"{cell(each.low)} to {cell(each.high)}", before if each.doubt else each.estimate
        rows.append([name, before, each.estimate, interval, after, each.verdict])
    sheet.table(HEADER, rows)
    if result.fit.misfit:
        sheet.text(
            f"The plant's responses differ from the equations' by about {100 * result.fit.misfit:.2g} %, in ways that "
            "these parameters cannot mend. The intervals allow for that."
        )
    for each in result.fit.parameters:
        name = each.parameter.name
        if each.doubt:
            sheet.warning(f"{name} is not known, and was not changed: {each.doubt}.")
        elif each.rough:
            sheet.warning(
                f"{name} is not known to within {100 * PRECISE:g} %. It was changed, because the data rule out "
                "the old value."
            )


def _filter(result: Calibration, sheet: Sheet) -> None:
    before, after, fit, proposal = result.before, result.after, result.fit, result.proposal
    rows = [
        _row(f"noise of {name}", before.config.cv[name].noise_level, noise, after.config.cv[name].noise_level)
        for name, noise in fit.noises.items()
    ]
    rows += [
        _row(f"drift of {name}", before.drifts[name], drift, after.drifts.get(name))
        for name, drift in fit.drifts.items()
    ]
    sheet.heading("Noises and drifts")
    sheet.table(HEADER, rows)
    if not all(each.known for each in (*fit.noises.values(), *fit.drifts.values())):
        sheet.warning(
            "What is not known is too small to show in these data, and was left to the file or its defaults."
        )
    if asked := [name for name, cv in after.config.cv.items() if cv.peak_sensitivity]:
        sheet.text(
            f"The peak_sensitivity of {', '.join(asked)} still sets a drift. Remove it to have that fitted."
        )
    if slower := _much_slower(result):
        sheet.warning(
            f"The filter will follow {', '.join(slower)} much more slowly. If these data were calmer than the plant "
            "can be, keep the old drifts."
        )
    if proposal.held_back:
        sheet.warning(f"The drifts were not taken as estimated, because {proposal.held_back}.")
    if proposal.verdict.fault:
        sheet.warning(f"This filter fails the robustness check: {proposal.verdict.fault}.")
    elif proposal.verdict.untried:
        sheet.warning(proposal.verdict.untried)
    else:
        sheet.text("The new filter passes the robustness check.")


def _row(what: str, before: float, found: Deviation, after: float | None) -> list[object]:
    if not found.known:
        return [what, before, None, None, after, UNKNOWN]
    interval = f"{found.estimate / found.factor:.3g} to {found.estimate * found.factor:.3g}"
    taken = after is not None and abs(after / found.estimate - 1) < 0.01
    return [what, before, found.estimate, interval, after, "known" if taken else "known, not taken"]


def _loop(result: Calibration, sheet: Sheet) -> None:
    sheet.heading("Closed loop while no limit is in play")
    rows = [
        [name, when, *side.figures[name].texts()]
        for name in result.after.figures
        for when, side, _ in _sides(result)
        if name in side.figures
    ]
    sheet.table(["", *margins.HEADER], rows)


def _much_slower(result: Calibration) -> list[str]:
    """A filter's speed goes with its drifts over its noises."""
    before, after = result.before, result.after
    noise = min(
        after.config.cv[name].noise_level / before.config.cv[name].noise_level for name in after.scores
    )
    return [
        name for name, drift in after.drifts.items() if SLOWER * drift < noise * before.drifts.get(name, 0)
    ]


def _validation(result: Calibration, sheet: Sheet) -> None:
    unseen = (len(result.data) - result.split) * result.after.config.sample_time
    sheet.heading(f"Innovations in the last {length(unseen)}, which were not fitted")
    sheet.text("The error is their root mean square. The size is that over what the filter predicts.")
    rows = [
        [name, when, *_score(side.scores[name])]
        for name in result.after.scores
        for when, side, _ in _sides(result)
    ]
    sheet.table(["", "", "readings", "error", "size", "largest correlation", "verdict"], rows)
    for text in _cautions(result):
        sheet.warning(text)


def _score(score: Score | None) -> list[object]:
    if score is None:
        return [None, None, None, None, "too few readings"]
    size = "of the predicted size" if score.sized else "too large" if score.size > 1 else "too small"
    largest = float(score.correlations[np.abs(score.correlations).argmax()])
    verdict = f"{'white' if score.white else 'not white'}, {size}"
    return [score.readings, score.error, round(score.size, 2), round(largest, 2), verdict]


def _cautions(result: Calibration) -> Iterator[str]:
    scores = {name: score for name, score in result.after.scores.items() if score}
    if failing := [name for name, score in scores.items() if not (score.white and score.sized)]:
        cause = "The model or its biases miss something, or the plant changed within the record."
        if result.proposal.held_back:
            cause = "The model is wrong, or the upsets come quicker than a robust filter may follow."
        elif not all(each.known for each in (*result.fit.noises.values(), *result.fit.drifts.values())):
            cause = "A noise or a drift that is not known was left as it was, and may be higher than these data need."
        yield f"The innovations of {', '.join(failing)} are not as the new filter expects. {cause}"
    for name, score in scores.items():
        if (before := result.before.scores[name]) and score.error > WORSE * before.error:
            yield f"{name} is predicted worse than before. Compare the two files before you use the new one."


def write_report(result: Calibration, sources: list[Path], path: Path) -> None:
    config, data = result.after.config, result.data
    page = Page(f"Calibration of {config.name} from {', '.join(each.name for each in sources)}")
    for note in data.notes:
        page.text(note)
    tell(result, page)
    page.heading("Are they white?")
    page.text(
        "Each innovation's correlation with earlier ones, in the data that were not fitted. Of white ones, 95 % lie "
        "between the dotted lines. Early bars above them show a filter that is too slow, and below them "
        "one that follows noise."
    )
    page.figure(_correlations(result))

    seconds = data.times - data.times[0]
    unit = "h" if seconds[-1] > 18_000 else "min" if seconds[-1] > 600 else "s"
    times, axis = seconds / SECONDS[unit], f"Time from the first sample ({unit})"
    page.heading("Are they of the predicted size?")
    page.text(
        "The innovations, in the standard deviations that each filter predicts. 95 % should lie between the dotted "
        "lines. The data to the right of the vertical line were not fitted. Grey is masked."
    )
    trends.draw(page, times, axis, list(_innovations(result)), [times[result.split]])
    page.heading("Data")
    trends.draw(page, times, axis, list(_readings(result)), [times[result.split]])
    page.save(path)


def _sides(result: Calibration) -> list[tuple[str, Side, str]]:
    return [("before", result.before, BEFORE), ("after", result.after, AFTER)]


def _correlations(result: Calibration) -> Any:
    names = list(result.after.scores)
    columns = min(len(names), 3)
    rows = -(-len(names) // columns)
    figure = make_subplots(
        rows, columns, subplot_titles=names, shared_yaxes=True, vertical_spacing=0.35 / rows
    )
    for i, name in enumerate(names):
        place = {"row": i // columns + 1, "col": i % columns + 1}
        for when, side, colour in _sides(result):
            if score := side.scores[name]:
                legend = {"name": when, "legendgroup": when, "showlegend": i == 0}
                figure.add_trace(go.Bar(x0=1, y=score.correlations, marker_color=colour, **legend), **place)
        if score := result.after.scores[name]:
            for sign in (1, -1):
                figure.add_hline(sign * NORMAL_95 / np.sqrt(score.readings), line=_DOTTED, **place)
    figure.update_xaxes(title_text="readings apart", row=rows)
    return figure.update_layout(height=80 + 220 * rows, margin={"l": 60, "r": 20, "t": 40, "b": 50})


def _innovations(result: Calibration) -> Iterator[Panel]:
    data = result.data
    for i, (name, cv) in enumerate(result.after.config.cv.items()):
        if cv.measured:
            lines = []
            for when, side, colour in _sides(result):
                scaled = side.innovations.values[:, i] / side.innovations.spreads[:, i]
                lines.append(Line(when, _drawn(scaled, data, cv.interval), {"color": colour, "width": 1}))
            lines += [Line("95 %", np.full(len(data), sign * NORMAL_95), _DOTTED) for sign in (1, -1)]
            yield Panel(name, lines, data.masked[:, i])


def _readings(result: Calibration) -> Iterator[Panel]:
    config, data = result.after.config, result.data
    u, y = Transforms(config.mv.values()).backward(data.u), Transforms(config.cv.values()).backward(data.y)
    for i, (name, cv) in enumerate(config.cv.items()):
        if cv.measured:
            line = Line("CV", _drawn(y[:, i], data, cv.interval), trends.solid(0))
            yield Panel(trends.title(name, cv.unit), [line], data.masked[:, i])
    for kind, variables, values, style in (
        ("MV", config.mv, u, trends.solid(2)),
        ("DV", config.dv, data.d, trends.solid(6)),
    ):
        for (name, variable), column in zip(variables.items(), values.T, strict=True):
            yield Panel(trends.title(name, variable.unit), [Line(kind, _drawn(column, data), style)])


def _drawn(values: Array, data: Data, interval: float | None = None) -> Array:
    """An analyser's values are held, or no line would join them. No line joins two stretches."""
    if interval:
        values = last_good(values)
    return np.where(data.age > 0, values, np.nan)
