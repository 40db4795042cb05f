"""What `run` and `demo` share: their options, the console, signals and the summary."""

import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from controller_service.service import Service
    from controller_service.service.service import Hook

ADDRESS = "127.0.0.1:8750"
Http = Annotated[
    str, typer.Option(metavar="HOST:PORT", help="Where to serve the page. Port 0 is any free one.")
]
Cycles = Annotated[int | None, typer.Option(min=1, help="Stop after so many cycles.")]
SPEED = "Divides the wall-clock period and leaves plant time alone; inf does not wait at all."
_STOPS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGBREAK") if hasattr(signal, name)]


def say(text: str) -> None:
    """A closed pipe, a full disk or a narrow encoding must not end control."""
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "replace").decode(encoding), flush=True)
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@contextmanager
def on_stop(action: Callable[[], object]) -> Iterator[None]:
    """For Ctrl-C, SIGTERM, and a terminal that closes, unless nohup said to ignore that."""
    hangup = getattr(signal, "SIGHUP", None)
    numbers = _STOPS + ([hangup] if hangup and signal.getsignal(hangup) != signal.SIG_IGN else [])
    before = [signal.signal(number, lambda *_: action()) for number in numbers]
    try:
        yield
    finally:
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, handler)


async def operate(
    service: "Service", http: str, cycles: int | None, between: "Hook | None" = None, **console: Any
) -> None:
    """Serve the page and run the cycles, until a signal or the last of them."""
    import asyncio
    import gc

    from controller_service.console.server import serve
    from controller_service.service.logs import log

    for notice in service.notices:
        log.warning(notice)
    loop = asyncio.get_running_loop()
    with on_stop(lambda: loop.call_soon_threadsafe(service.stop)):
        try:
            async with serve(service, http, **console) as link:
                say(f"Operator's page: {link}")
                gc.freeze()  # a full collection through all that was imported would hold up a cycle
                await service.run(cycles, between)
        finally:
            await service.close()
    say(_summary(service))


def _summary(service: "Service") -> str:
    counts = service.metrics
    caveat = " (counting missed ones)" if counts.missed else ""
    lines = [
        f"{counts.cycles} cycles, {counts.samples['control']} in control{caveat}, {counts.missed} missed,"
        f" {counts.late} late, {counts.sheds.total()} sheds."
    ]
    if service.latest:
        cycle, variables = service.latest.cycle, service.config.variables
        lines.append(f"Last mode: {cycle.mode}. {cycle.reason}".strip())
        for name, cv in cycle.cvs.items():
            aim = "" if cv.setpoint is None else f", setpoint {cv.setpoint:.5g}"
            lines.append(f"  {name}: {shown(cv.value)} {variables[name].unit}".rstrip() + aim)
        lines += [f"  {name}: {shown(mv.value)} {variables[name].unit}" for name, mv in cycle.mvs.items()]
    return "\n".join(lines)


def shown(value: float | None) -> str:
    return "no reading" if value is None else f"{value:.5g}"
