"""The files of the operator's page."""

from importlib.util import find_spec
from pathlib import Path

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.responses import FileResponse

# Not from the system's table of types: on Windows that can call a script plain text, which browsers refuse.
TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
FILES = {path.name: path for path in (Path(__file__).parents[1] / "page").iterdir() if path.suffix in TYPES}
if (plotly := find_spec("plotly")) and plotly.origin:
    FILES["plotly.min.js"] = Path(plotly.origin).parent / "package_data" / "plotly.min.js"
router = APIRouter(include_in_schema=False)


@router.api_route("/", methods=["GET", "HEAD"])
async def index(request: Request) -> Response:
    return await file(request, "index.html")


@router.get("/page/{name}")
async def file(request: Request, name: str) -> Response:
    if name not in FILES:
        raise HTTPException(404)
    path, headers = FILES[name], {"Cache-Control": "no-cache"}  # kept, but asked about each time
    response = FileResponse(path, headers=headers, media_type=TYPES[path.suffix], stat_result=path.stat())
    if request.headers.get("if-none-match") == response.headers["etag"]:
        return Response(status_code=304, headers=headers)
    return response
