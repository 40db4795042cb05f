"""plantmpc replay: a recorded period, through the controller again."""

from collections import deque
from pathlib import Path
from typing import Annotated

import typer

from controller_service.cli._csv import write_rows
from controller_service.cli._period import Data, End, Start, period
from controller_service.errors import RunError


def command(
    file: Annotated[
        Path, typer.Argument(help="The controller file that ran, or another to compare with it.")
    ],
    data: Data = None,
    start: Start = None,
    end: End = None,
    csv: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the recorded and the replayed moves here.")
    ] = None,
) -> None:
    """Run recorded readings through the controller again, and report any difference."""
    from controller_service.cli._terminal import progress
    from controller_service.replay import TICKS, Replay
    from controller_service.store import Reader, find_folder

    replay = Replay(file, Reader(find_folder(file, data)), *period(start, end))
    with progress("Replaying", TICKS) as tick:
        if csv:
            write_rows(csv, replay.rows(tick))
        else:
            deque(replay.cycles(tick), maxlen=0)
    print(replay.summary())
    if replay.unexplained:
        raise RunError(
            "The file is the one that ran, yet the moves differ. A solver may have run out of time in the"
            " recorded run, the model may not be repeatable, or another version of plantmpc made the record."
        )
