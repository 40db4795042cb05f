"""plantmpc demo: a simulated plant, a controller on it, and a story."""

import sys
from typing import Annotated

import typer

from controller_service.cli._live import ADDRESS, SPEED, Cycles, Http, on_stop


def command(
    name: Annotated[str, typer.Argument(help="pm6, wood-berry, reactor or fractionator.")] = "pm6",
    http: Http = ADDRESS,
    cycles: Cycles = None,
    speed: Annotated[float | None, typer.Option(help=f"{SPEED} Default: two cycles a second.")] = None,
) -> None:
    """Watch the controller run a simulated plant over OPC UA."""
    with on_stop(sys.exit):
        from controller_service.cli._story import play

        play(name, http, cycles, speed)
