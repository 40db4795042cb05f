"""plantmpc browse: list and search a server's tags."""

import sys
from typing import TYPE_CHECKING, Annotated

import typer

from controller_service.cli._server import Folder, Server, connection, is_address

if TYPE_CHECKING:
    from controller_service.config.opcua import Connection
    from controller_service.opcua.browse import Found
    from controller_service.opcua.session import Session


def command(
    server: Server,
    words: Annotated[
        list[str] | None,
        typer.Argument(help="Show only tags with all of these in id, path or description; * is any text."),
    ] = None,
    under: Annotated[str | None, typer.Option(metavar="NODE", help="Look below this node only.")] = None,
    limit: Annotated[int, typer.Option(min=1, help="Stop after this many tags.")] = 1000,
    security: Annotated[
        str | None,
        typer.Option(
            metavar="encrypt|sign|none",
            help="Default: the file's. For an address, what the server offers: none first, if there is no login.",
        ),
    ] = None,
    user: Annotated[
        str | None, typer.Option(help="Log in, with the password in PLANTMPC_OPCUA_PASSWORD.")
    ] = None,
    certificates: Folder = None,
) -> None:
    """List and search a server's tags, with ids ready for the controller file. Writes nothing."""
    import asyncio

    settings = connection(server, security=security, user=user, certificates=certificates)
    any_security = is_address(server) and security is None
    found = asyncio.run(_find(settings, any_security, words or [], under, limit + 1))
    if not found:
        print("No tag matches." if words else "The server shows no tags to this login.", file=sys.stderr)
        return
    rows = [("Node", "Type", "Access", "Value", "Unit", "Description"), *sorted(found[:limit])]
    # Plain lines: a table that wrapped would break the ids.
    widths = [min(max(map(len, column)), 70) for column in zip(*rows, strict=True)]
    for row in rows:
        line = "  ".join(map(str.ljust, row, widths)).rstrip()
        print(line.encode(sys.stdout.encoding, "backslashreplace").decode(sys.stdout.encoding))
    if any('"' in tag.node or "\\" in tag.node for tag in found):
        print("In the controller file, put ids that hold \" or \\ in 'single quotes'.", file=sys.stderr)
    if len(found) > limit:
        print(f"Stopped after {limit} tags. Add words to search for, or raise --limit.", file=sys.stderr)


async def _find(
    settings: "Connection", any_security: bool, words: list[str], under: str | None, most: int
) -> "list[Found]":
    from controller_service.opcua.browse import browse

    session, found = await _open(settings, any_security), []
    try:
        async for tag in browse(session, words, under):
            found.append(tag)
            if len(found) == most:
                break
    finally:
        await session.close()
    return found


async def _open(settings: "Connection", any_security: bool) -> "Session":
    """With the first server of a redundant set that answers."""
    from controller_service.opcua import LinkError, SecurityError
    from controller_service.opcua.security.endpoints import MODES, Credentials
    from controller_service.opcua.session import Session

    if any_security:
        offered = {each.SecurityMode for each in await Session(settings).endpoints()}
        liked = ["encrypt", "sign"] if settings.user else ["none", "encrypt", "sign"]
        security = next((each for each in liked if MODES[each] in offered), "encrypt")
        settings = settings.model_copy(update={"security": security})
    problems = []
    for url in settings.urls:
        session = Session(settings, url)
        try:
            await session.open(Credentials(settings, url))
            return session
        except SecurityError:
            raise
        except LinkError as error:
            problems.append(str(error))
    raise LinkError(" ".join(problems))
