"""plantmpc cert: our certificate, and the servers that we trust."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from controller_service.cli._server import Folder, Server, connection
from controller_service.errors import InputError, RunError

if TYPE_CHECKING:
    from controller_service.opcua.security.certificates import Certificates

command = typer.Typer(help="Make the controller's certificate, and trust a server's.", no_args_is_help=True)
File = Annotated[Path | None, typer.Argument(help="The controller file, which names the folder.")]


@command.command()
def make(
    file: File = None,
    certificates: Folder = None,
    days: Annotated[int, typer.Option(min=1, max=36500, help="How long it is valid.")] = 1825,
    replace: Annotated[
        bool, typer.Option("--replace", help="Renew it. The old certificate and key are kept beside it.")
    ] = False,
) -> None:
    """Make the controller's certificate and private key."""
    from controller_service.opcua.security.certificates import describe

    name, folder = _folder(file, certificates)
    print(describe(folder.make(name, days, replace)))
    print(f"\nHave {folder.certificate_file} added to the server's trusted clients.")
    print(f"Keep {folder.key_file} secret.")


@command.command()
def show(file: File = None, certificates: Folder = None) -> None:
    """Show the controller's certificate, and those that it trusts."""
    from controller_service.opcua.security.certificates import describe

    _, folder = _folder(file, certificates)
    print(f"Ours: {folder.certificate_file}\n{describe(folder.ours().certificate)}")
    for path, certificate in folder.trusted_ones():
        print(f"\nTrusted: {path}\n{describe(certificate)}")


@command.command()
def trust(
    server: Server,
    certificates: Folder = None,
    url: Annotated[str | None, typer.Option(help="Ask this server instead of the file's.")] = None,
    thumbprint: Annotated[
        str | None, typer.Option(help="Do not ask: trust it if it has this SHA-1 or SHA-256 thumbprint.")
    ] = None,
) -> None:
    """Fetch a server's certificate, show its thumbprint, and trust it if you agree."""
    import asyncio

    from controller_service.opcua import LinkError
    from controller_service.opcua.security import certificates as pki
    from controller_service.opcua.security.endpoints import shown_certificate
    from controller_service.opcua.session import Session

    settings = connection(server, certificates=certificates, url=url)
    expected = None if thumbprint is None else re.sub("[^0-9A-Z]", "", thumbprint.upper())
    problems, trusted = [], False
    for address in settings.urls:
        try:
            certificate = shown_certificate(settings, asyncio.run(Session(settings, address).endpoints()))
            print(f"{address} shows this certificate:\n{pki.describe(certificate)}\n")
            pki.check_dates(certificate, "It", "Renew it on the server.")
        except LinkError as error:
            problems.append(str(error))
            continue
        if expected is None and not typer.confirm("Does the server's own screen show the same thumbprint?"):
            problems.append(f"The certificate of {address} was not trusted.")
        elif expected is None or expected in pki.thumbprints(certificate):
            print(f"Trusted: {pki.Certificates(settings.certificates).trust(certificate)}")
            trusted = True
    if problems and not (expected and trusted):  # a thumbprint is that of one server in a set
        raise RunError(" ".join(problems))
    if not trusted:
        raise InputError("--thumbprint: the server showed another, so it was not trusted; check the address")


def _folder(file: Path | None, given: Path | None) -> "tuple[str, Certificates]":
    """The controller's name, and its certificates."""
    from controller_service.config import load_config
    from controller_service.opcua.security.certificates import Certificates

    if file is None:
        return "controller", Certificates(given or Path("certificates"))
    config = load_config(file)
    named = config.opcua.certificates if config.opcua else file.parent / "certificates"
    return config.name, Certificates(given or named)
