"""The server that a command talks to: an address, or the [opcua] table of a controller file."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from controller_service.errors import InputError

if TYPE_CHECKING:
    from controller_service.config.opcua import Connection

Server = Annotated[
    str, typer.Argument(metavar="URL|FILE", help="opc.tcp://HOST:PORT, or a controller file that names it.")
]
Folder = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="The certificates folder. Default: the file's, or ./certificates."),
]


def connection(server: str, **options: object) -> "Connection":
    """Options that were given take the place of the file's keys."""
    from pydantic import ValidationError

    from controller_service.config import load_config
    from controller_service.config.files import explain
    from controller_service.config.opcua import Connection

    given = {key: value for key, value in options.items() if value is not None}
    if is_address(server):
        given["url"] = server
    elif table := load_config(server).opcua:
        keys = {key: getattr(table, key) for key in Connection.model_fields}
        given = {**keys, "timeout": f"{table.timeout} s", **given}
    else:
        raise InputError(f"{server}: opcua: this table is missing; add it, or give the server's address")
    try:
        return Connection.model_validate(given)
    except ValidationError as error:
        raise InputError(explain(error, Connection)) from None


def is_address(server: str) -> bool:
    # HOST:PORT is taken for an address too, so that the message is about its form.
    return "://" in server or (server.rpartition(":")[2].isdigit() and not Path(server).exists())
