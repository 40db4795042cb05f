"""plantmpc upgrade"""

import os
from pathlib import Path
from typing import Annotated

import typer

from controller_service.errors import InputError


def command(
    file: Annotated[Path, typer.Argument(help="A controller file of version 1.")],
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="Where to write it. A file that is there is kept as a copy.")
    ],
) -> None:
    """Write a controller file as version 2, with its comments, and show which tuning changes."""
    from controller_service.advice.upgrade import changes, upgraded
    from controller_service.cli._terminal import Terminal
    from controller_service.config import load_config
    from controller_service.config.files import blaming
    from controller_service.config.schema import VERSION
    from controller_service.saving import save_controller

    old, terminal = load_config(file), Terminal()
    if old.version == VERSION:
        raise InputError(f"{file}: version: it is {VERSION} already, so there is nothing to upgrade")
    try:
        if os.path.lexists(out):
            load_config(out)
    except InputError:
        raise InputError(
            f"{out}: is there already, and is no controller file; name another with --out"
        ) from None
    with blaming(file):
        rows = changes(old, old.model_copy(update={"version": VERSION})) if old.model else []
    notes = save_controller(upgraded(file, out), out, like=file)
    if rows:
        terminal.heading("What changes")
        terminal.table(["", "version 1", f"version {VERSION}"], rows)
    else:
        notes.append("No tuning changes.")
    if not file.parent.samefile(out.parent):
        notes.append(
            "The default data folder is beside the controller file; to keep the old one, run with --data."
        )
    if old.opcua:
        notes.append(
            "Version 2 refuses a switch that is bound to a bare enumeration; check --connect finds any."
        )
    for note in notes:
        terminal.text(note)
    terminal.text(f"Wrote {out}. Simulate it, or run it in advise, before it takes control.")
