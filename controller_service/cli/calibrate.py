"""plantmpc calibrate: a controller file's parameters, noises and drifts from plant data."""

import os
from pathlib import Path
from typing import Annotated

import typer

from controller_service.cli import _reading as reading
from controller_service.cli._reading import READING, option
from controller_service.errors import InputError, RunError


def command(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(help="The controller file.")],
    data: reading.Sources,
    out: Annotated[Path, option(None, "FILE", "The new file. One that is there is kept as a copy.")],
    parameter: Annotated[
        list[str] | None, option(None, "NAME", "A parameter of a Python model, or NAME=LOW..HIGH. Repeats.")
    ] = None,
    report: Annotated[
        Path | None, option(None, "FILE", "The HTML report. Default: NAME-calibration.html beside --out.")
    ] = None,
    mv: Annotated[
        list[str] | None, option(READING, "NAME=COLUMN", "For an MV whose column has another name. Repeats.")
    ] = None,
    cv: Annotated[list[str] | None, option(READING, "NAME=COLUMN", "Likewise for a CV.")] = None,
    dv: Annotated[list[str] | None, option(READING, "NAME=COLUMN", "Likewise for a DV or a flag.")] = None,
    sample_time: Annotated[
        str | None, option(READING, "DURATION", "The time between rows. Default: the controller's.")
    ] = None,
    use: reading.Use = None,
    skip: reading.Skip = None,
    time_column: reading.TimeColumn = None,
    time_unit: reading.TimeUnit = None,
    date_order: reading.DateOrder = None,
    decimal: reading.Decimal = None,
    good: reading.Good = None,
    value_column: reading.ValueColumn = None,
    sheet: reading.Sheet = None,
    encoding: reading.Encoding = None,
) -> None:
    """Fit a model's parameters and the filter's noises and drifts to plant data, and validate them."""
    from controller_service.calibration.data import name_columns, read_data
    from controller_service.calibration.document import Document
    from controller_service.calibration.parameters import choose_parameters
    from controller_service.calibration.procedure import STEPS, calibrate, check_suitable
    from controller_service.calibration.report import tell, write_report
    from controller_service.cli._terminal import Terminal, progress
    from controller_service.config.files import blaming
    from controller_service.saving import save_controller

    _check_out(out)
    report = report or out.with_name(f"{out.stem}-calibration.html")
    reading.check_report(report, out)
    document, terminal = Document(file, out), Terminal()
    config = document.original
    with blaming(file):
        check_suitable(config)
        parameters = choose_parameters(config, parameter or [])
        columns = name_columns(config, {"mv": mv or [], "dv": dv or [], "cv": cv or []})
    record = read_data(data, config, columns, reading.hints_from(context.params))
    reading.say(record.notes, terminal)
    with blaming(file), progress("Calibrating", STEPS) as tick:
        result = calibrate(document, record, parameters, tick)
    tell(result, terminal)
    write_report(result, data, report)
    terminal.text(f"\nWrote {report}.")
    if result.proposal.verdict.fault:
        raise RunError(
            f"{out}: not written, because no filter was found that passes the robustness check. Give the CVs a "
            f"longer response_time or raise the move weights in {file}, and calibrate again"
        )
    with blaming(file):
        text = document.text(result.proposal.changes)
    reading.say(save_controller(text, out, like=file), terminal)
    terminal.text(f"Wrote {out}." if result.proposal.changes else f"Wrote {out}, with nothing changed.")


def _check_out(out: Path) -> None:
    from controller_service.config import load_config

    if not out.parent.is_dir():
        raise InputError(f"{out}: its folder does not exist; make it first")
    if os.path.lexists(out):
        try:
            load_config(out)
        except InputError:
            raise InputError(
                f"{out}: holds something other than a controller file; give --out another name"
            ) from None
