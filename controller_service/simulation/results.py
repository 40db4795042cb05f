"""One controller on one scenario, told as a summary, a CSV file and a report."""

import csv
import io
import math
from pathlib import Path

from controller_service.config.values import SECONDS
from controller_service.models.model import Array
from controller_service.reports import trends
from controller_service.reports.output import write_output
from controller_service.reports.page import Page, Sheet, length
from controller_service.reports.trends import Line, Panel, solid
from controller_service.simulation.loop import Trace
from controller_service.simulation.scenario import Scenario
from controller_service.simulation.scores import periods, score

CSV_START = "time_s,mode,"
SCORES = ("IAE", "ISE", "ITAE", "Std dev", "Off spec (min)")


def introduce(sheet: Sheet, scenario: Scenario) -> None:
    plant = scenario.plant
    if scenario.description:
        sheet.text(scenario.description)
    source = f"the model in {plant.file.name}" if plant.file else "the controller's own model"
    errors = [
        f"{what}{f' of {name}' if name else 's'} x {factor:g}"
        for what, factors in (("gain", plant.gain_factor), ("dead time", plant.delay_factor))
        for name, factor in factors.items()
    ] + [f"{name} = {value:g}" for name, value in plant.parameters.items()]
    kind = plant.name or f"{source}, {', '.join(errors) or 'without errors'}"
    if plant.simulator:
        kind = f"the simulator in {plant.simulator.name}"
    sheet.text(f"Plant: {kind}. Length: {length(scenario.duration)}. Scores use {scenario.score} values.")


def troubles(trace: Trace) -> list[str]:
    """What nobody may overlook in a run."""
    found = [f"At {length(time)}: {text}" for time, text in trace.refusals[:10]]
    if trace.stopped:
        found.append(f"The run stopped at {length(trace.stopped.time)}: {trace.stopped.text}")
    return found


def summarise(sheet: Sheet, scenario: Scenario, trace: Trace) -> None:
    config = trace.config
    introduce(sheet, scenario)
    share = f"In control for {math.floor(1000 * trace.controlling.mean()) / 10:g} % of the time"
    if trace.refusals:
        sheet.warning(f"{share}: control was shed, or could not start. The scores include the DCS's time.")
    else:
        sheet.text(f"{share}; control was never shed.")
    for trouble in troubles(trace):
        sheet.warning(trouble)
    for name, period in periods(scenario).items():
        cvs, travel = score(trace, scenario, period)
        sheet.heading(f"Scores over {name}")
        sheet.table(("CV", "Unit", *SCORES), [(n, config.cv[n].unit, *cv) for n, cv in cvs.items()])
        sheet.table(("MV", "Unit", "Travel"), [(n, config.mv[n].unit, total) for n, total in travel.items()])
    if not trace.stopped:
        sheet.heading("At the end")
        sheet.table(("Variable", "Unit", "True value", "Setpoint"), _last_values(trace))
    if trace.conditions:
        sheet.heading("Conditions")
        sheet.table(
            ("First at", "In all", "Condition"),
            [
                (length(time), length(trace.lasted[key] * trace.sample_time), text)
                for key, (time, text) in trace.conditions.items()
            ],
        )


def _last_values(trace: Trace) -> list[tuple[str, str, float, float | None]]:
    setpoints = {name: float(track[-1]) for name, track in trace.setpoints.items()}
    return [
        (name, variable.unit, float(trace.true[name][-1]), setpoints.get(name))
        for name, variable in (trace.config.cv | trace.config.mv).items()
    ]


def report(scenario: Scenario, trace: Trace) -> Page:
    config, script, page = trace.config, trace.script, Page(f"Simulation of {trace.config.name}")
    summarise(page, scenario, trace)
    panels = []
    for name, cv in config.cv.items():
        lines = [
            Line("reading", trace.measured[name], trends.READING),
            Line("estimate", trace.estimates[name], solid(4)),
            Line("true value", trace.true[name], solid(0)),
        ]
        panels.append(Panel(trends.title(name, cv.unit), lines + aims(trace, name), trace.masked[name]))
    for name, mv in config.mv.items():
        limits = trends.near_limits(trace.true[name], script.low[name], script.high[name])
        lines = [Line("MV", trace.true[name], solid(2, steps=True)), *limits]
        panels.append(Panel(trends.title(name, mv.unit), lines, ~trace.controlling))
    for name, dv in config.dv.items():
        lines = [
            Line("reading", trace.measured[name], trends.READING),
            Line("true value", trace.true[name], solid(0)),
        ]
        panels.append(Panel(trends.title(name, dv.unit), lines))
    plot(page, scenario, trace.time, panels, "Grey: a CV is masked, or the MVs are the DCS's. ")
    return page


def aims(trace: Trace, name: str) -> list[Line]:
    """A CV's setpoint and limits."""
    script, setpoints = trace.script, trace.setpoints
    setpoint = [Line("setpoint", setpoints[name], trends.SETPOINT)] if name in setpoints else []
    return setpoint + trends.near_limits(trace.true[name], script.low[name], script.high[name])


def plot(page: Page, scenario: Scenario, time: Array, panels: list[Panel], note: str) -> None:
    """The events, and the trends on which they are marked."""
    events = sorted(scenario.event, key=lambda event: event.at)
    if events:
        page.heading("Events")
        told = [(e.at, e.say, e.model_dump(exclude_defaults=True, exclude={"at", "say"})) for e in events]
        page.table(("At", "What happens"), [(length(at), say or _plain(keys)) for at, say, keys in told])
    page.heading("Trends")
    page.text(f"{note}Vertical lines mark the events. Drag to zoom; double-click to return.")
    unit = "h" if scenario.duration > 36000 else "min" if scenario.duration > 600 else "s"
    marks = sorted({event.at / SECONDS[unit] for event in events})
    trends.draw(page, time / SECONDS[unit], f"Time ({unit})", panels, marks)


def write_csv(path: Path, trace: Trace) -> None:
    config, columns = trace.config, dict[str, Array]()
    for name in config.cv:
        columns |= {name: trace.measured[name], f"{name}.true": trace.true[name]}
        columns[f"{name}.estimate"] = trace.estimates[name]
        if name in trace.script.setpoints:
            columns[f"{name}.setpoint"] = trace.setpoints[name]
    columns |= {name: trace.true[name] for name in config.mv}
    columns |= {name: trace.measured[name] for name in (*config.dv, *config.flag)}
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    # A spreadsheet would run a name that starts like a formula.
    writer.writerow(["time_s", "mode", *(f"'{name}" if name[0] in "=+-@" else name for name in columns)])
    for time, mode, *values in zip(trace.time, trace.modes, *columns.values(), strict=True):
        if trace.stopped and time >= trace.stopped.time:
            break
        writer.writerow([f"{time:.12g}", mode, *("" if math.isnan(v) else f"{v:.12g}" for v in values)])
    write_output(path, CSV_START, text.getvalue())


def _plain(keys: dict[str, object]) -> str:
    """An event without a line of its own, in the file's words."""
    parts = []
    for key, value in keys.items():
        if isinstance(value, dict):
            value = ", ".join(f"{name} = {str(item).lower()}" for name, item in value.items())
        parts.append(f"{key} {length(value) if isinstance(value, float) else value}")
    return "; ".join(parts)
