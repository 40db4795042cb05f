import pytest

from tests.console.browser import chromium
from tests.console.desk import TOKEN, client, desk, idle
from tests.tools import require


@pytest.fixture(scope="module")
def browser():
    with chromium(require("chromium")) as found:
        yield found


@pytest.fixture(scope="module")
def column(tmp_path_factory):
    """Shared by a module's tests, with `link`, and with `api`, a client that sends the token."""
    with desk(tmp_path_factory.mktemp("column")) as found, found.serve() as link, client(link, TOKEN) as api:
        found.link, found.api = link, api
        found.control()
        yield found


@pytest.fixture
def serve(tmp_path):
    """Its data folder is tmp_path/data."""
    with idle(tmp_path) as function:
        yield function
