"""plantmpc check"""

import math
from pathlib import Path
from typing import Annotated

import typer

from controller_service.errors import InputError

QUICK = 150  # MVs x CVs up to which the closed-loop trials take seconds
PATIENCE = 30.0  # seconds for the trials, unless they were asked for


def command(
    file: Annotated[Path, typer.Argument(help="The controller file.")],
    connect: Annotated[
        bool, typer.Option("--connect", help="Also read every tag; nothing is written.")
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
    from controller_service.config.files import blaming
    from controller_service.engine import Engine
    from controller_service.offline import advice
    from controller_service.offline.description import describe

    config = load_config(file)
    with blaming(file):
        engine = Engine(config)
    terminal = Terminal()
    for title, header, rows in describe(config, engine):
        terminal.heading(title)
        terminal.table(header, rows)

    notes = list(advice.advise(config, engine))
    if trials or (trials is None and len(config.mv) * len(config.cv) <= QUICK):
        terminal.heading("Closed loop when the plant differs from the model")
        tried = list(advice.trials(config, engine, math.inf if trials else PATIENCE))
        rows = [
            [" and ".join(f"x {gain:g}" for gain in trial.gains), f"x {trial.delay:g}", trial.verdict]
            for trial in tried
        ]
        terminal.table(["gains", "dead times", "result"], rows)
        notes += advice.conclude(tried)
    elif trials is None:
        notes.append("The closed loop was not tried, because the plant is large. Add --trials to try it.")

    problems = []
    if connect:
        import asyncio

        from controller_service.opcua.link import Link

        tags = asyncio.run(Link(config, url, source=file).survey())
        rows = [[tag.place, tag.node, tag.type, tag.access, tag.value] for tag in tags]
        terminal.heading("Tags")
        terminal.table(["key", "node", "type", "access", "value"], rows)
        problems = [f"{tag.place}: {tag.problem}" for tag in tags if tag.problem]

    terminal.text("")
    for note in notes:
        terminal.warning(f"Note: {note}")
    if problems:
        raise InputError(f"{file}: " + "\n".join(problems))
    terminal.text(f"{file} is valid.")
