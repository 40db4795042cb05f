"""plantmpc plant: a simulated plant as an OPC UA server."""

import os
import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from controller_service.errors import InputError, RunError

if TYPE_CHECKING:
    from controller_service.cli._rehearsal import Rehearsal
    from plant_simulators.server import PlantServer

PASSWORD = "PLANTMPC_PLANT_PASSWORD"


def command(
    name: Annotated[
        str | None,
        typer.Argument(help="pm6, wood-berry, reactor or fractionator; or, with --from, your simulator.py."),
    ] = None,
    file: Annotated[
        Path | None,
        typer.Option(
            "--from",
            metavar="FILE",
            help="Serve this controller file's model, or the simulator, at its node ids.",
        ),
    ] = None,
    gain_factor: Annotated[
        list[str] | None,
        typer.Option(metavar="[NAME=]X", help="With --from: the plant's gains over the model's; repeats."),
    ] = None,
    delay_factor: Annotated[
        list[str] | None,
        typer.Option(metavar="[NAME=]X", help="With --from: its dead times over the model's; repeats."),
    ] = None,
    parameter: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=X", help="With --from: a parameter of a Python model; repeats."),
    ] = None,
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
    simulator = Path(name) if name and name.lower().endswith(".py") else None
    if (simulator and not file) or (file and file.suffix.lower() == ".py"):
        raise InputError(
            "A simulator takes its variables and node ids from a controller file. "
            f"Write: plantmpc plant {simulator or file} --from CONTROLLER.toml"
        )
    if simulator and (gain_factor or delay_factor or parameter or noise != 1):
        raise InputError(
            "--gain-factor, --delay-factor, --parameter and --noise do not apply to a simulator. Use --option."
        )
    if not simulator and (name is None) == (file is None):
        raise InputError(
            "Name a plant (pm6, wood-berry, reactor or fractionator) or give --from FILE, not both."
        )
    if name and name.lower().endswith(".toml"):
        raise InputError(
            f"{name} is no built-in plant. To serve a controller file's model, write --from {name}."
        )
    if option and not name:
        raise InputError(
            "--option belongs to a built-in plant or a simulator. For a model, use --gain-factor and the like."
        )
    if not file and (gain_factor or delay_factor or parameter):
        raise InputError("--gain-factor, --delay-factor and --parameter need --from FILE.")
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
        options = dict(map(_option, option or []))
        if file and simulator:
            dcs, nodes, forms = _from_simulator(file, simulator, options, seed)
        elif file:
            dcs, nodes, forms = _from_model(file, gain_factor, delay_factor, parameter, noise, seed)
        else:
            dcs, nodes, forms = Dcs(make_plant(name or "", seed, noise, options), pi=pi), {}, {}
        server = PlantServer(
            dcs,
            node_ids=nodes,
            forms=forms,
            host=host,
            port=port,
            speed=1.0 if speed is None else speed,
            lockstep=lockstep,
            watchdog=watchdog,
            enable=enable,
            security=Security(secure, user, os.environ.get(PASSWORD, "")) if secure else None,
        )
        asyncio.run(_serve(server, file, bool(nodes.get("APC.Heartbeat"))))
    except ValueError as error:
        raise InputError(str(error)) from None
    except OSError as error:
        raise RunError(
            f"Cannot listen on {host}:{port} ({error.strerror}). Try another --port or --host."
        ) from None


def _from_simulator(file: Path, simulator: Path, options: dict[str, object], seed: int) -> "Rehearsal":
    from controller_service.cli._rehearsal import rehearse
    from controller_service.config import load_config
    from controller_service.simulation.user_plant import UserPlant

    config = load_config(file)
    return rehearse(UserPlant(simulator, config, seed, options), config)


def _from_model(
    file: Path,
    gains: list[str] | None,
    delays: list[str] | None,
    parameters: list[str] | None,
    noise: float,
    seed: int,
) -> "Rehearsal":
    from controller_service.cli._rehearsal import rehearse
    from controller_service.config import load_config
    from controller_service.simulation.model_plant import ModelPlant
    from controller_service.simulation.script import blaming

    config = load_config(file)
    gain, delay = _numbers("--gain-factor", gains), _numbers("--delay-factor", delays)
    values = _numbers("--parameter", parameters)
    with blaming(str(file)):
        plant = ModelPlant(config, gain=gain, delay=delay, parameters=values, noise=noise, seed=seed)
    return rehearse(plant, config)


def _numbers(option: str, texts: list[str] | None) -> dict[str, float]:
    """By name; a number without a name is under ""."""
    try:
        return {
            name.strip(): float(value) for name, _, value in (text.rpartition("=") for text in texts or [])
        }
    except ValueError:
        raise InputError(f"{option} takes a number with a decimal point, as in 1.2 or NAME=1.2.") from None


def _option(text: str) -> tuple[str, object]:
    """KEY=VALUE, with the value as in a TOML file; a word needs no quotes."""
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--option takes KEY=VALUE, not {text!r}.")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key.strip(), value.strip()


async def _serve(server: "PlantServer", file: Path | None, connects: bool) -> None:
    import asyncio
    import contextlib
    import signal

    async with server:
        loop, running = asyncio.get_running_loop(), asyncio.create_task(server.run())
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(running.cancel))
        print(f"Serving {server.dcs.description.name} at {server.url}", flush=True)
        if file and not connects:
            hint = f"`plantmpc browse {server.url}` lists the tags"
            print(f"To run {file} here, give it [opcua] and a node for each variable; {hint}.", flush=True)
        elif file:  # the file's own address and data folder may be the real plant's
            print(f'Rehearse with: plantmpc run "{file}" --url {server.url} --data rehearsal', flush=True)
        with contextlib.suppress(asyncio.CancelledError):
            await running
