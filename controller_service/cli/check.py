"""plantmpc check"""

from pathlib import Path
from typing import Annotated

import typer

from controller_service.errors import InputError

QUICK = 150  # MVs x CVs up to which the closed-loop trials take seconds


def command(
    file: Annotated[Path, typer.Argument(help="The controller file.")],
    connect: Annotated[
        bool, typer.Option("--connect", help="Also read every tag; nothing is written.")
    ] = False,
    url: Annotated[
        str | None, typer.Option(help="With --connect: the server, instead of the file's.")
    ] = None,
    trials: Annotated[
        bool | None,
        typer.Option(help="Try the tuning under model errors. Default: unless the plant is large."),
    ] = None,
) -> None:
    """Validate a controller file, and show its model, the tuning derived from it, and advice."""
    from controller_service.config import load_config
    from controller_service.config.files import blaming
    from controller_service.engine import Engine
    from controller_service.offline import advice
    from controller_service.offline.description import describe

    config = load_config(file)
    with blaming(file):
        engine = Engine(config)
    for section in describe(config, engine):
        _show(*section)

    notes = list(advice.advise(config, engine))
    if trials or (trials is None and len(config.mv) * len(config.cv) <= QUICK):
        tried = list(advice.trials(config, engine))
        rows = [[f"x {trial.gain:g}", f"x {trial.delay:g}", trial.verdict] for trial in tried]
        _show("Closed loop when the plant differs from the model", ["gains", "dead times", "result"], rows)
        if any(trial.stable is False and abs(trial.gain - 1) < advice.ORDINARY for trial in tried):
            notes.append(
                "This tuning is not stable under ordinary model errors. Give the CVs a longer response_time, "
                "raise the move weights, or lower the drift of the biases."
            )
    elif trials is None:
        notes.append("The closed loop was not tried, because the plant is large. Add --trials to try it.")
    for note in notes:
        print(f"Note: {note}")

    if connect:
        import asyncio

        from controller_service.opcua.link import Link

        tags = asyncio.run(Link(config, url, source=file).survey())
        rows = [[tag.place, tag.node, tag.type, tag.access, tag.value] for tag in tags]
        _show("Tags", ["key", "node", "type", "access", "value"], rows)
        if problems := [f"{tag.place}: {tag.problem}" for tag in tags if tag.problem]:
            raise InputError(f"{file}: " + "\n".join(problems))
    print(f"{file} is valid.")


def _show(title: str, header: list[str], rows: list[list[str]]) -> None:
    from rich.console import Console
    from rich.table import Column, Table

    columns = [Column(name, overflow="fold") for name in header]
    table = Table(*columns, box=None, show_header=bool(header), header_style="dim")
    for row in rows:
        table.add_row(*row)
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 200
    console.print(title, style="bold")
    console.print(table, "")
