"""A service with its HTTP server and its plant, on a thread of their own, so that tests can use blocking clients."""

import os
from contextlib import asynccontextmanager, contextmanager
from functools import cache, partial
from unittest.mock import patch

import httpx
from anyio.from_thread import start_blocking_portal

from controller_service.console.server import serve
from controller_service.console.users import Role, User, edit_users
from controller_service.console.worker import Worker
from controller_service.service import Service
from tests.service.rig import Plant, example, running

TOKEN = "a-token-for-the-tests"
PASSWORD = "wet end, blåbær"


@cache
def _user():
    return User.make(Role.VIEWER, PASSWORD)


def add_users(folder, **roles):
    with edit_users(folder) as users:
        users |= {name: _user().model_copy(update={"role": Role(role)}) for name, role in roles.items()}


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def client(link, token=None, **options):
    headers = bearer(token) if token else {}
    return httpx.Client(
        base_url=f"{link.partition('?')[0]}api/v1", headers=headers, timeout=150, trust_env=False, **options
    )


@contextmanager
def served(portal, service, token=TOKEN, address="127.0.0.1:0", **options):
    # At low priority, the preview process would wait for the tests that run beside this one.
    prompt = patch("controller_service.console.server.Worker", partial(Worker, low_priority=False))
    with patch.dict(os.environ, PLANTMPC_TOKEN=token), prompt:
        manager = portal.wrap_async_context_manager(serve(service, address, **options))
        link = manager.__enter__()
    try:
        yield link
    finally:
        manager.__exit__(None, None, None)


class Desk:
    def __init__(self, portal, plant, rig):
        self.portal, self.plant, self.rig, self.service = portal, plant, rig, rig.service
        self.serve = partial(served, portal, rig.service)

    def step(self, count=1):
        return self.portal.call(self.rig.step, count)

    def control(self):
        return self.portal.call(self.rig.control)


def desk(folder, name="wood-berry", edits=None):
    # The time-out is part of how long a service may pause and still count as turning.
    file = example(folder, name, {"[opcua]": '[opcua]\ntimeout = "10 min"'} | (edits or {}))
    return at_desk(file, lambda: Plant(name))


@contextmanager
def at_desk(file, make_plant):
    """After the first cycle. The service makes another only when asked to."""

    @asynccontextmanager
    async def both():
        async with make_plant() as plant, running(file, plant.url, lockstep=True) as rig:
            yield plant, rig

    with start_blocking_portal() as portal, portal.wrap_async_context_manager(both()) as (plant, rig):
        yield Desk(portal, plant, rig)


@contextmanager
def idle(folder):
    """Gives `serve` for a service that has not begun to run, and needs no plant."""
    service = Service(example(folder), data=folder / "data")
    with start_blocking_portal() as portal:
        try:
            yield partial(served, portal, service)
        finally:
            portal.call(service.close)
