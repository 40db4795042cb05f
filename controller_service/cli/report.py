"""plantmpc report: a shift or a week of stored history, as an HTML report."""

from pathlib import Path
from typing import Annotated

import typer

from controller_service.cli._period import Data, End, Start, period
from controller_service.errors import InputError


def command(
    file: Annotated[Path | None, typer.Argument(help="The controller file, to find its data folder.")] = None,
    data: Data = None,
    start: Start = None,
    end: End = None,
    out: Annotated[
        Path | None, typer.Option(metavar="F.html", help="Default: report-START-END.html in this folder.")
    ] = None,
) -> None:
    """Report the service factor, sheds, operator actions, time at limits and variability."""
    from datetime import datetime

    from controller_service.cli._terminal import Terminal
    from controller_service.offline.history_report import HistoryReport
    from controller_service.offline.page import Page
    from controller_service.store import Reader, find_folder

    if out:
        Page.check(out)
    report, terminal = HistoryReport(Reader(find_folder(file, data)), *period(start, end)), Terminal()
    if out is None:
        first, last = (f"{datetime.fromtimestamp(wall):%Y%m%dT%H%M}" for wall in (report.start, report.end))
        out = Path(f"report-{first}-{last}.html")
        if out.exists():  # it may be another controller's
            raise InputError(f"{out}: exists already; name the file with --out")
    report.page().save(out)
    report.summarise(terminal)
    terminal.text(f"Wrote {out}")
