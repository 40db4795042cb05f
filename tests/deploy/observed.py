"""The real metrics of a cycle, without a running service."""

import time
from datetime import UTC, datetime
from types import SimpleNamespace


def observed(controller, cycle):
    """What `Metrics` reads from a service that is well, and has a certificate and one server."""
    expiry = datetime(2100, 1, 1, tzinfo=UTC)
    server = SimpleNamespace(
        url="opc.tcp://dcs",
        problem="",
        certificate_expiry=expiry,
        health=SimpleNamespace(reported=255),
        session=SimpleNamespace(is_open=True),
    )
    return SimpleNamespace(
        config=controller.config,
        scheduled=controller.scheduled,
        latest=SimpleNamespace(cycle=cycle, wall=time.time()),
        store=SimpleNamespace(failure="", dropped=0),
        period=controller.config.sample_time,
        turning=True,
        connected=True,
        url=server.url,
        servers=[server],
        certificate_expiry=expiry,
    )
