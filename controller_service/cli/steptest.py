"""plantmpc steptest: step the MVs and record what the plant does."""

import os
from contextlib import closing, suppress
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from controller_service.cli._asking import Trust, User, connected
from controller_service.cli._live import SPEED, on_stop, say
from controller_service.errors import InputError, RunError

if TYPE_CHECKING:
    from controller_service.identification.steptest.recording import Files
    from controller_service.identification.steptest.runner import Runner
    from controller_service.identification.steptest.stepping import StepTest


def command(
    file: Annotated[Path, typer.Argument(help="A controller file with tags and limits. It needs no model.")],
    step: Annotated[
        list[str] | None,
        typer.Option(
            metavar="MV=SIZE",
            help="Step this MV this far up and down; repeats. "
            "Default: every MV, by 5 % of its span. With --http, a CV's setpoint too.",
        ),
    ] = None,
    settling_time: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="How long the slowest CV takes to settle. Default: 60 samples."),
    ] = None,
    duration: Annotated[
        str | None, typer.Option(metavar="TIME", help="Default: 5 settling times, and 2 more for each MV.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="A new CSV file for the data. Default: steptest-DATE-TIME.csv.")
    ] = None,
    seed: Annotated[int | None, typer.Option(min=0, help="Another number gives other patterns.")] = None,
    resume: Annotated[
        Path | None,
        typer.Option(metavar="DATA", help="Go on with the interrupted test whose first data file this is."),
    ] = None,
    url: Annotated[str | None, typer.Option(help="Use this server instead of the file's.")] = None,
    speed: Annotated[float, typer.Option(help=f"For simulated plants. {SPEED}")] = 1.0,
    yes: Annotated[bool, typer.Option("--yes", help="Start without asking.")] = False,
    http: Annotated[
        str | None,
        typer.Option(
            metavar="HOST:PORT",
            help="Step the setpoints and spare MVs of this running service, under its control.",
        ),
    ] = None,
    user: User = None,
    trust: Trust = None,
) -> None:
    """Step the MVs in uncorrelated patterns, and record the data for `plantmpc identify`."""
    import asyncio

    from controller_service.config import load_config
    from controller_service.config.files import blaming
    from controller_service.identification.steptest import bookmark
    from controller_service.identification.steptest.plan import StepPlan
    from controller_service.identification.steptest.recording import Files, Recording
    from controller_service.identification.steptest.runner import Runner, look
    from controller_service.identification.steptest.stepping import StepTest
    from controller_service.opcua import Link
    from controller_service.service import logs
    from controller_service.service.pace import Pace

    if not speed > 0:
        raise InputError(f"--speed: {speed:g} cannot be used; give a number above 0, or inf")
    if resume and (step or settling_time or duration or seed is not None):
        raise InputError(
            "--resume keeps the test's plan; leave out --step, --settling-time, --duration and --seed"
        )
    if resume and not resume.is_file():
        raise InputError(
            f"--resume: {resume} is not a file; give the first data file of the interrupted test"
        )
    if out and os.path.lexists(out):
        raise InputError(f"{out}: exists already, and is never overwritten; give another --out")
    config = load_config(file)
    times = _seconds("--settling-time", settling_time), _seconds("--duration", duration)
    if http is not None:
        from controller_service.cli._under_control import conduct
        from controller_service.identification.steptest.under_control import ControlledTest

        if out or resume or url or speed != 1:
            raise InputError(
                "with --http the service keeps the data; leave out --out, --resume, --url and --speed"
            )
        if config.model is None:
            raise InputError(f"{file}: has no [model]; with --http, give the file that the service runs")
        with connected(http, user, trust) as client:
            controlled = ControlledTest(config, client.ask, dict(map(_size, step or [])), *times, seed or 0)
            conduct(controlled, client, file, config.sample_time, yes)
        return
    if user or trust:
        raise InputError("--user and --trust are for a running service; add --http, or leave them out")
    if resume:
        mark = bookmark.load(resume, config)
        with blaming(bookmark.path_for(resume)):
            test, files = StepTest.resume(config, mark), Files(resume, mark.files)
        out = out or files.next()
    else:
        test = StepTest(StepPlan(config, dict(map(_size, step or [])), *times, seed or 0))
        out = out or Path(f"steptest-{datetime.now():%Y%m%d-%H%M%S}.csv")
        files = Files(out, {})
    link = Link(config, url, speed=speed, allowance=Pace(config.sample_time, speed).allowance, source=file)

    addresses = " and ".join(server.url for server in link.servers)
    say(f"Connecting to {addresses}, and watching that no controller is at work there.")
    readings = asyncio.run(look(link))
    say(f"{test.describe(readings)}\nThe data go to {out}.")
    if not (yes or typer.confirm("This moves the plant. Start?")):
        raise RunError("The test was not started, and nothing was written.")
    if not readings.get("dcs.enable", True):
        say("Waiting for the operator to turn on the enable switch in the DCS.")

    with logs.to_standard_error("warning"), closing(Recording(out, config)) as recording:
        asyncio.run(_run(Runner(test, link, recording, files, speed, say)))
    if recording.rows:
        say(f"{recording.rows} samples are in {out}.")
    _conclude(test, file, files)


def _conclude(test: "StepTest", file: Path, files: "Files") -> None:
    left = [
        f"{mv} is left at {now:.5g}; it started at {home:.5g}." for mv, (now, home) in test.left_over.items()
    ]
    if test.started and not left:
        say("The MVs are back where they started.")
    if files.useful():
        say(
            f"To fit a model: plantmpc identify {' '.join(map(_quoted, files.useful()))} --out {_quoted(file)}"
        )
    if files.resumable:
        say(f"To go on: plantmpc steptest {_quoted(file)} --resume {_quoted(files.first)}")
    if test.failure or left:
        raise RunError(" ".join([test.failure, *left]).strip())


def _quoted(path: Path) -> str:
    return f'"{path}"' if " " in str(path) else str(path)


def _size(text: str) -> tuple[str, float]:
    name, _, size = text.rpartition("=")
    with suppress(ValueError):
        if name:
            return name.strip(), float(size)
    raise InputError(f"--step: {text!r} cannot be used; write MV=SIZE in the MV's unit, such as reflux=0.1")


def _seconds(option: str, text: str | None) -> float | None:
    from controller_service.config.values import parse_duration

    try:
        return None if text is None else parse_duration(text)
    except ValueError as error:
        raise InputError(f"{option}: {error}") from None


async def _run(runner: "Runner") -> None:
    import asyncio

    loop = asyncio.get_running_loop()
    with on_stop(lambda: loop.call_soon_threadsafe(runner.interrupt)):
        await runner.run()
