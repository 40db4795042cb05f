"""plantmpc identify: a controller file from plant data."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from controller_service.cli import _reading as reading
from controller_service.cli._reading import KNOWN, READING, option
from controller_service.errors import InputError

if TYPE_CHECKING:
    from controller_service.cli._terminal import Terminal
    from controller_service.identification.draft import Draft
    from controller_service.identification.reading import Hints
    from controller_service.identification.request import Request


def command(
    context: typer.Context,
    data: reading.Sources,
    out: Annotated[Path, option(None, "FILE", "The controller file. If it exists, its model changes.")],
    mv: Annotated[
        list[str] | None, option(None, "NAME", "An MV's column or tag, or NAME=COLUMN. Repeats.")
    ] = None,
    cv: Annotated[list[str] | None, option(None, "NAME", "A CV, in the same way.")] = None,
    dv: Annotated[list[str] | None, option(None, "NAME", "A DV, in the same way.")] = None,
    report: Annotated[
        Path | None, option(None, "FILE", "The HTML report. Default: NAME-fit.html beside --out.")
    ] = None,
    zero: Annotated[list[str] | None, option(KNOWN, "CV:INPUT", "There is no such response.")] = None,
    positive: Annotated[list[str] | None, option(KNOWN, "CV:INPUT", "This gain is above zero.")] = None,
    negative: Annotated[list[str] | None, option(KNOWN, "CV:INPUT", "This gain is below zero.")] = None,
    integrating: Annotated[list[str] | None, option(KNOWN, "CV", "This CV ramps, like a level.")] = None,
    use: reading.Use = None,
    skip: reading.Skip = None,
    sample_time: Annotated[
        str | None, option(READING, "DURATION", "Fit at this step. Default: the data's.")
    ] = None,
    time_column: reading.TimeColumn = None,
    time_unit: reading.TimeUnit = None,
    date_order: reading.DateOrder = None,
    decimal: reading.Decimal = None,
    good: reading.Good = None,
    value_column: reading.ValueColumn = None,
    sheet: reading.Sheet = None,
    encoding: reading.Encoding = None,
) -> None:
    """Fit a model to plant data, and write a controller file and a report."""
    from controller_service.identification.reading.dmc_model import is_model
    from controller_service.identification.request import make_request

    variables = {"mv": mv or [], "dv": dv or [], "cv": cv or []}
    hints = reading.hints_from(context.params)
    if models := [path for path in data if is_model(path)]:
        if len(data) > 1 or any((report, zero, positive, negative, integrating, use, skip)):
            raise InputError(
                f"{models[0]}: is a model and no data, so nothing is fitted; give it alone, with only --out, --mv, "
                "--dv, --cv and --sample-time"
            )
        _import(models[0], variables, out, hints.sample_time)
        return
    request = make_request(
        out, variables, {0: zero or [], 1: positive or [], -1: negative or []}, integrating or []
    )
    _fit(data, request, hints, out, report or out.with_name(f"{out.stem}-fit.html"))


def _fit(data: list[Path], request: "Request", hints: "Hints", out: Path, report: Path) -> None:
    from controller_service.cli._terminal import Terminal, progress
    from controller_service.identification.reading import read_record
    from controller_service.identification.report import tell, write_report
    from controller_service.identification.transforming import transformed

    reading.check_report(report, out)
    record = transformed(read_record(data, request.mvs, request.dvs, request.cvs, hints), request.transforms)
    terminal = Terminal()
    reading.say(record.summary(), terminal)
    with progress("Fitting", len(request.cvs)) as tick:
        outcome = request.fit(record, tick)
    tell(outcome, terminal)
    write_report(outcome, data, report)
    terminal.text(f"\nWrote {report}.")
    _write(request.for_file(outcome.draft), out, hints.sample_time, terminal)


def _import(path: Path, variables: dict[str, list[str]], out: Path, sample_time: float | None) -> None:
    from controller_service.cli._terminal import Terminal, progress
    from controller_service.identification.imported import all_unless_named, import_model, table
    from controller_service.identification.reading.dmc_model import read_model
    from controller_service.identification.request import make_request

    model, terminal = read_model(path), Terminal()
    named = variables if out.exists() and not any(variables.values()) else all_unless_named(model, variables)
    request = make_request(out, named, {}, [])
    if request.transforms:
        raise InputError(
            f"{out}: {min(request.transforms)} has a transform, and a model file does not say whether its curves "
            "are in transformed units; import without that key, and put it back only if the DMCplus controller used "
            "the same transform"
        )
    reading.say(model.notes, terminal)
    if named["mv"] and not variables["mv"]:
        terminal.warning(f"ASSUMED that these are MVs: {', '.join(request.mvs)}. Name any DVs with --dv.")
    with progress("Converting", len(request.cvs)) as tick:
        draft = import_model(model, path, request, tick)
    heading, *rows = table(draft)
    terminal.table(heading, rows)
    _write(draft, out, sample_time, terminal)


def _write(draft: "Draft", out: Path, sample_time: float | None, terminal: "Terminal") -> None:
    from controller_service.identification.controller_file import write_controller

    reading.say(write_controller(draft, out, sample_time), terminal)
    review = " REVIEW" in out.read_text(encoding="utf-8")
    terminal.text(f"Wrote {out}." + " Go through the lines marked REVIEW." * review)
