"""plantmpc steptest --http: the loop around a step test under control."""

import threading
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from controller_service.cli._live import on_stop, say
from controller_service.errors import RunError

if TYPE_CHECKING:
    from controller_service.console.client import Client
    from controller_service.identification.steptest.under_control import ControlledTest


def conduct(test: "ControlledTest", client: "Client", file: Path, sample_time: float, yes: bool) -> None:
    from controller_service.store import find_folder

    say(test.describe())
    if not (yes or typer.confirm("This moves the plant. Start?")):
        raise RunError("The test was not started, and nothing was changed.")
    began, stop, told = datetime.now(), threading.Event(), 0
    status = client.ask("GET", "status")
    pause = min(max(sample_time / (status["speed"] or float("inf")) / 2, 0.02), 2)
    with on_stop(stop.set):
        try:
            while test.advance(status) and not stop.wait(pause):
                if test.news:
                    say(test.news)
                if int(10 * test.done) > told:
                    told = int(10 * test.done)
                    say(f"{10 * told} % done.")
                status = client.ask("GET", "status")
        finally:
            test.finish()
    since = f' --use "{began:%Y-%m-%d %H:%M}.."' if status["speed"] == 1 else ""
    folder = find_folder(file, None)
    data = f'"{folder}"' if folder.is_dir() else "DATA-FOLDER"  # the service may keep it elsewhere
    say(f'The data are in the history. To fit a model: plantmpc identify {data}{since} --out "{file}"')
    if test.failure or stop.is_set():
        raise RunError(
            test.failure or "The test was interrupted, and the setpoints and limits were put back."
        )
    say("The setpoints and limits are back where they started.")
