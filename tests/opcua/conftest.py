import pytest

from tests.opcua.bench import Bench


@pytest.fixture(scope="session")
def _bench():
    with Bench() as bench:
        yield bench


@pytest.fixture
def bench(_bench):
    _bench.reset()
    return _bench
