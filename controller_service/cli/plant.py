"""plantmpc plant: a simulated plant as an OPC UA server."""

import os
import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from controller_service.errors import InputError, RunError

if TYPE_CHECKING:
    from plant_simulators.server import PlantServer

PASSWORD = "PLANTMPC_PLANT_PASSWORD"


def command(
    name: Annotated[str, typer.Argument(help="pm6, wood-berry, reactor or fractionator.")],
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes any free port.")] = 4840,
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    speed: Annotated[float | None, typer.Option(help="Run this many times faster than real time.")] = None,
    lockstep: Annotated[bool, typer.Option("--lockstep", help="Advance one sample per heartbeat.")] = False,
    seed: Annotated[int, typer.Option(help="The seed of the noise.")] = 0,
    noise: Annotated[float, typer.Option(help="A factor on the usual noise; 0 is none.")] = 1.0,
    option: Annotated[
        list[str] | None, typer.Option(metavar="KEY=VALUE", help="One of the plant's options; repeats.")
    ] = None,
    enable: Annotated[
        bool, typer.Option("--enable", help="Play the operator: turn enable on after three heartbeats.")
    ] = False,
    pi: Annotated[bool, typer.Option(help="Let the DCS's PI hold the loops that no controller has.")] = True,
    watchdog: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS",
            help="Take the loops back after so long with no heartbeat. Default: 3 periods, at least 10 s.",
        ),
    ] = None,
    secure: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Sign and encrypt. Clients' certificates go in DIR/trusted."),
    ] = None,
    user: Annotated[
        str | None, typer.Option(help=f"With --secure, ask for this login. The password is in {PASSWORD}.")
    ] = None,
) -> None:
    """Serve a simulated plant and its DCS over OPC UA."""
    if lockstep and speed is not None:
        raise InputError("Give --speed or --lockstep, not both.")
    if not host.strip():
        raise InputError("--host is empty. Give an address, such as 127.0.0.1.")
    if user is not None and not (user and secure and os.environ.get(PASSWORD)):
        raise InputError(f"--user needs a name, --secure DIR, and the password in the variable {PASSWORD}.")

    import asyncio
    import logging

    from plant_simulators.dcs import Dcs
    from plant_simulators.registry import make_plant
    from plant_simulators.security import Security
    from plant_simulators.server import PlantServer

    # asyncua logs a traceback for every client that it turns away.
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)
    try:
        server = PlantServer(
            Dcs(make_plant(name, seed, noise, dict(map(_option, option or []))), pi=pi),
            host=host,
            port=port,
            speed=1.0 if speed is None else speed,
            lockstep=lockstep,
            watchdog=watchdog,
            enable=enable,
            security=Security(secure, user, os.environ.get(PASSWORD, "")) if secure else None,
        )
        asyncio.run(_serve(server))
    except ValueError as error:
        raise InputError(str(error)) from None
    except OSError as error:
        raise RunError(
            f"Cannot listen on {host}:{port} ({error.strerror}). Try another --port or --host."
        ) from None


def _option(text: str) -> tuple[str, object]:
    """KEY=VALUE, with the value as in a TOML file; a word needs no quotes."""
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--option takes KEY=VALUE, not {text!r}.")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key.strip(), value.strip()


async def _serve(server: "PlantServer") -> None:
    import asyncio
    import contextlib
    import signal

    async with server:
        loop, running = asyncio.get_running_loop(), asyncio.create_task(server.run())
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(running.cancel))
        print(f"Serving {server.dcs.description.name} at {server.url}", flush=True)
        with contextlib.suppress(asyncio.CancelledError):
            await running
