"""Routes for Prometheus and for whatever supervises the service. They need no login."""

from fastapi import APIRouter
from fastapi.responses import PlainTextResponse, Response
from prometheus_client import generate_latest

from controller_service.console.context import Console

router = APIRouter(tags=["Probes"], default_response_class=PlainTextResponse)


@router.get("/metrics")
async def metrics(console: Console) -> Response:
    """In Prometheus's text format."""
    return Response(generate_latest(console.service.registry), media_type="text/plain; version=0.0.4")


@router.get("/healthz")
@router.head("/healthz", include_in_schema=False)
async def healthy(console: Console) -> Response:
    """200 while the loop is turning, else 503."""
    return _verdict(console.service.turning, "The loop is not turning.")


@router.get("/readyz")
@router.head("/readyz", include_in_schema=False)
async def ready(console: Console) -> Response:
    """200 if the plant was read in the last cycle, else 503."""
    return _verdict(console.service.ready, "The plant was not read in the last cycle.")


def _verdict(good: bool, problem: str) -> Response:
    return PlainTextResponse("ok\n") if good else PlainTextResponse(f"{problem}\n", 503)
