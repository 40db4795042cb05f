"""plantmpc simulate: a controller file in closed loop, offline."""

from pathlib import Path
from typing import Annotated

import typer

from controller_service.errors import InputError, RunError


def command(
    file: Annotated[Path, typer.Argument(help="The controller file.")],
    scenario: Annotated[Path, typer.Argument(help="The scenario file.")],
    csv: Annotated[Path | None, typer.Option(metavar="F", help="Write every sample to this file.")] = None,
    report: Annotated[Path | None, typer.Option(metavar="F.html", help="Write a report with plots.")] = None,
    seed: Annotated[
        int | None, typer.Option(min=0, help="The seed of the noise, in place of the scenario's.")
    ] = None,
) -> None:
    """Run a controller on a simulated plant, through the same cycle as the live service."""
    from controller_service.cli._terminal import Terminal, progress
    from controller_service.controller import Controller
    from controller_service.reports.output import check_output
    from controller_service.reports.page import Page
    from controller_service.simulation import loop, results
    from controller_service.simulation.scenario import load_scenario
    from controller_service.simulation.script import blaming

    if csv:
        check_output(csv, results.CSV_START)
    if report:
        Page.check(report)
    if csv and report and csv.resolve() == report.resolve():
        raise InputError(f"{csv}: is named by both --csv and --report; give each its own file")
    controller, story = Controller.from_file(file), load_scenario(scenario)
    with blaming(str(scenario)):
        dcs = loop.build_dcs(story, controller.config, seed)
        samples = loop.prepare(story, controller.config, dcs).samples
    with progress("Simulating", samples) as tick:
        trace = loop.simulate(story, controller.config, dcs, controller, tick)

    terminal = Terminal()
    for notice in controller.notices:
        terminal.warning(notice)
    results.summarise(terminal, story, trace)
    if csv:
        results.write_csv(csv, trace)
        terminal.text(f"Wrote {csv}")
    if report:
        results.report(story, trace).save(report)
        terminal.text(f"Wrote {report}")
    if trace.stopped:
        raise RunError(f"The simulation did not reach its end: {trace.stopped.text}")
