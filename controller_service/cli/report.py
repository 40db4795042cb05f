"""plantmpc report: a shift or a week of stored history, as an HTML report."""

import re
from datetime import datetime
from pathlib import Path
from typing import Annotated

import typer

from controller_service.cli._period import Data, End, Start, period


def command(
    file: Annotated[Path | None, typer.Argument(help="The controller file, to find its data folder.")] = None,
    data: Data = None,
    start: Start = None,
    end: End = None,
    out: Annotated[
        Path | None, typer.Option(metavar="F.html", help="Default: NAME-START-END.html in this folder.")
    ] = None,
) -> None:
    """Report the service factor, sheds, operator actions, time at limits, variability and the model's fit."""
    from controller_service.cli._terminal import Terminal
    from controller_service.config import load_config
    from controller_service.identification.diagnosis.words import Diagnosis
    from controller_service.reports.history import HistoryReport
    from controller_service.reports.page import Page
    from controller_service.store import Reader, find_folder

    if out:
        Page.check(out)
    reader, times, terminal = Reader(find_folder(file, data)), period(start, end), Terminal()
    report = HistoryReport(reader, *times)
    diagnosis = Diagnosis(load_config(file), reader, *times) if file else None
    if out is None:
        first, last = (f"{datetime.fromtimestamp(wall):%Y%m%dT%H%M}" for wall in (report.start, report.end))
        name = re.sub(r"[^\w-]", "_", report.totals.name)
        out = Path(f"{name}-{first}-{last}.html")
    page = report.start_page()
    report.summarise(terminal)
    if diagnosis:
        diagnosis.tell(page, in_full=True)
        diagnosis.tell(terminal, in_full=False)
    report.add_details(page)
    page.save(out)
    terminal.text(f"Wrote {out}")
