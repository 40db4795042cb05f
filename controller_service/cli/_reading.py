"""The options for reading plant data, which identify and calibrate share."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from controller_service.errors import InputError

if TYPE_CHECKING:
    from controller_service.cli._terminal import Terminal
    from controller_service.identification.reading import Hints

KNOWN, READING = "What you know", "Reading the data"


def option(panel: str | None, metavar: str | None, text: str) -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel=panel, show_default=False)


Sources = Annotated[
    list[Path],
    typer.Argument(
        help="A CSV, TSV, xlsx or DMCplus file, or plantmpc's own data folder. Several are one record."
    ),
]
Use = Annotated[list[str] | None, option(KNOWN, "FROM..TO", 'Fit only these times: "10 min..2 h", or dates.')]
Skip = Annotated[list[str] | None, option(KNOWN, "FROM..TO", "Leave these times out.")]
TimeColumn = Annotated[str | None, option(READING, "COLUMN", 'The column of times, or "none".')]
TimeUnit = Annotated[
    Literal["ms", "s", "min", "h", "d"] | None, option(READING, None, "For times that are plain numbers.")
]
DateOrder = Annotated[
    Literal["dmy", "mdy", "ymd"] | None, option(READING, None, "For dates such as 01/02/24.")
]
Decimal = Annotated[Literal["point", "comma"] | None, option(READING, None, "For numbers such as 1,234.")]
Good = Annotated[list[str] | None, option(READING, "CODE", 'The quality that means good, or "any".')]
ValueColumn = Annotated[str | None, option(READING, "COLUMN", "The values of a long table.")]
Sheet = Annotated[str | None, option(READING, "NAME", "The sheet of a workbook.")]
Encoding = Annotated[str | None, option(READING, "NAME", "A code page, such as cp1251.")]


def hints_from(options: Mapping[str, Any]) -> "Hints":
    """From a command's options by name, which include those above and sample_time."""
    from controller_service.identification.reading import Hints

    return Hints(
        time_column=options["time_column"],
        value_column=options["value_column"],
        time_unit=options["time_unit"],
        date_order=options["date_order"],
        decimal={"point": ".", "comma": ","}.get(options["decimal"]),
        encoding=options["encoding"],
        sheet=options["sheet"],
        good=tuple(options["good"] or ()),
        sample_time=None if options["sample_time"] is None else _seconds(options["sample_time"]),
        use=tuple(options["use"] or ()),
        skip=tuple(options["skip"] or ()),
    )


def check_report(report: Path, out: Path) -> None:
    from controller_service.reports.page import Page

    if report.resolve() == out.resolve():
        raise InputError(f"{out}: cannot be the report too; give --report another name")
    Page.check(report)


def say(notes: Iterable[str], terminal: "Terminal") -> None:
    for line in notes:
        (terminal.warning if line.startswith("ASSUMED") else terminal.text)(line)


def _seconds(text: str) -> float:
    from controller_service.config.values import parse_duration

    try:
        seconds = parse_duration(text)
    except ValueError as error:
        raise InputError(f"--sample-time: {error}") from None
    if not 0.01 <= seconds <= 1e7:
        raise InputError(
            f"--sample-time: {text!r} cannot be used; give the time between samples, 10 ms or more"
        )
    return seconds
