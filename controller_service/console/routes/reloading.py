"""Routes for the controller file: going over to a changed one, and getting an earlier one back."""

from typing import Annotated

from fastapi import APIRouter, HTTPException, Query

from controller_service.console import bodies
from controller_service.console.answers import files
from controller_service.console.context import Console, Engineer
from controller_service.console.routes.reading import read
from controller_service.console.worker import vet

router = APIRouter(tags=["Controller file"])


@router.post("/reload")
async def reload(console: Console, user: Engineer, body: bodies.Reload | None = None) -> files.Reload:
    """Read the service's own file again, and carry on with it. For engineers."""
    body = body or bodies.Reload()
    found = await console.service.reload(user, preview=body.preview, digest=body.digest, vet=vet)
    return files.Reload(**found._asdict())


@router.get("/file")
async def file(
    console: Console,
    _: Engineer,
    digest: Annotated[
        str, Query(max_length=64, description="From the audit trail; or current, or previous.")
    ],
) -> files.File:
    """The text of a controller file that has been in force. For engineers."""
    reader, found = console.service.reader, console.service.file
    if digest not in ("current", found.digest):
        if digest == "previous":
            earlier = [each for each in await read(console, reader.digests) if each != found.digest]
            if not earlier:
                raise HTTPException(404, "The audit trail holds no earlier file than the one in force.")
            digest = earlier[-1]
        kept = await read(console, lambda: reader.file(digest))
        if kept is None:
            raise HTTPException(
                404, f"No file has the digest {digest!r}; give one from the audit trail, current or previous."
            )
        found = kept
    return files.File(digest=found.digest, **found._asdict())
