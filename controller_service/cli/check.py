"""plantmpc check"""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from controller_service.errors import InputError

if TYPE_CHECKING:
    from controller_service.cli._terminal import Terminal
    from controller_service.config import Config

QUICK = 150  # MVs x CVs up to which the closed-loop trials take seconds
PATIENCE = 30.0  # seconds for the trials, unless they were asked for


def command(
    file: Annotated[Path, typer.Argument(help="The controller file.")],
    connect: Annotated[
        bool, typer.Option("--connect", help="Also read every tag; it needs no model, and writes nothing.")
    ] = False,
    url: Annotated[
        str | None, typer.Option(help="With --connect: the server, in place of the file's.")
    ] = None,
    trials: Annotated[
        bool | None,
        typer.Option(help="Try the tuning under model errors. Default: unless that takes long."),
    ] = None,
) -> None:
    """Validate a controller file, and show its model, the tuning derived from it, and advice."""
    from controller_service.cli._terminal import Terminal
    from controller_service.config import load_config

    config, terminal = load_config(file), Terminal()
    if connect and config.model is None:
        notes = ["There is no [model] yet, so only the tags were checked."]
    else:
        notes = _check_model(file, config, trials, terminal)
    problems: list[str] = []
    if connect:
        warnings, problems = _check_tags(file, config, url, terminal)
        notes += warnings

    terminal.text("")
    for note in notes:
        terminal.warning(f"Note: {note}")
    if problems:
        raise InputError(f"{file}: " + "\n".join(problems))
    terminal.text(f"{file} is valid.")


def _check_model(file: Path, config: "Config", trials: bool | None, terminal: "Terminal") -> list[str]:
    """Returns the advice."""
    from controller_service.advice import doubtful, findings, margins
    from controller_service.advice.description import describe
    from controller_service.config.files import blaming
    from controller_service.engine import Engine

    with blaming(file):
        engine = Engine(config)
    for title, header, rows in describe(config, engine):
        terminal.heading(title)
        terminal.table(header, rows)

    notes = list(findings.advise(config, engine))
    if figures := margins.loop_figures(config, engine):
        terminal.heading("Closed loop while no limit is in play")
        terminal.table(margins.HEADER, [[each.cv, *each.texts()] for each in figures])
        notes += margins.warnings(config, engine, figures)
    elif config.setpoint_cvs:
        notes.append(
            "The loop's margins are worked out only for the augmented method, and for a plant of modest size."
        )
    if trials or (trials is None and len(config.mv) * len(config.cv) <= QUICK):
        terminal.heading("Closed loop when the plant differs from the model")
        tried = list(findings.trials(config, engine, math.inf if trials else PATIENCE))
        rows = [
            [" and ".join(f"x {gain:g}" for gain in trial.gains), f"x {trial.delay:g}", trial.verdict]
            for trial in tried
        ]
        terminal.table(["gains", "dead times", "result"], rows)
        notes += findings.conclude(tried)
    elif trials is None:
        notes.append("The closed loop was not tried, because the plant is large. Add --trials to try it.")
    seconds = PATIENCE if trials is None else math.inf if trials else 0
    if doubts := list(doubtful.try_doubts(config, engine, seconds)):
        terminal.heading("Doubtful gains")
        terminal.table(doubtful.HEADER, [doubt.texts() for doubt in doubts])
        notes.append(doubtful.conclude(doubts))
    return notes


def _check_tags(
    file: Path, config: "Config", url: str | None, terminal: "Terminal"
) -> tuple[list[str], list[str]]:
    """Returns the warnings and the problems, of every server."""
    import asyncio

    from controller_service.opcua import Link, LinkError
    from controller_service.opcua.troubles import of_certificates, unusable

    link, notes, problems = Link(config, url, source=file), [], []
    for server in link.servers:
        where = f"{server.url}: " if len(link.servers) > 1 else ""
        try:
            tags = asyncio.run(link.survey(server))
        except LinkError as error:
            if not where:
                raise
            problems.append(f"{where}{error}")
            continue
        level = "" if server.health.reported is None else f", ServiceLevel {server.health.reported}"
        terminal.heading(f"Tags on {server.url}{level}")
        rows = [[tag.place, tag.node, tag.type, tag.access, tag.value, tag.reading] for tag in tags]
        terminal.table(["key", "node", "type", "access", "value", "read as"], rows)
        problems += [f"{where}{place}: {why}" for place, why in unusable(server, link.wiring).items()]
        notes += [f"{where}{tag.place}: {tag.warning}" for tag in tags if tag.warning]
        if server.health.problem:
            notes.append(f"The server {server.url} {server.health.problem} It would not be used now.")
    return notes + [condition.message for condition in of_certificates(link)], problems
