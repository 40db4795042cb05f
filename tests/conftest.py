import gc
import os

import pytest
from hypothesis import settings

# Set before NumPy loads, and inherited by the processes that tests start.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each of them would compile the project anew

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# By default, much of a test's time would go in searching imported packages and OPC UA's nodes for garbage.
gc.set_threshold(50_000)


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def _standard_nodes():
    from tests.standard_nodes import copy_standard_nodes

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            "asyncua.server.internal_server.InternalServer.load_standard_address_space", copy_standard_nodes
        )
        yield
