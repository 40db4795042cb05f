"""plantmpc compare: several controller files, and the DCS's PI, on one scenario."""

from pathlib import Path
from typing import Annotated

import typer


def command(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="The controller files.")],
    scenario: Annotated[Path, typer.Argument(help="The scenario file.")],
    report: Annotated[Path | None, typer.Option(metavar="F.html", help="Write a report with plots.")] = None,
    seeds: Annotated[
        int, typer.Option(min=1, max=1000, help="Average over this many seeds of the noise.")
    ] = 1,
    seed: Annotated[
        int | None, typer.Option(min=0, help="The first seed, in place of the scenario's.")
    ] = None,
    pi: Annotated[bool, typer.Option(help="Run the DCS's own PI loops too.")] = True,
) -> None:
    """Score controller files, and the DCS's PI, on the same plant, events and noise."""
    from controller_service.cli._terminal import Terminal, progress
    from controller_service.reports.page import Page
    from controller_service.simulation.comparison import Comparison

    if report:
        Page.check(report)
    comparison, terminal = Comparison(files, scenario, seed=seed, seeds=seeds, pi=pi), Terminal()
    with progress("Comparing", comparison.samples) as tick:
        comparison.run(tick)
    comparison.summarise(terminal)
    if report:
        comparison.report().save(report)
        terminal.text(f"Wrote {report}")
