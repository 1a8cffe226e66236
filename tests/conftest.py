import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before numpy is imported; tests run side by side

import pytest
from hypothesis import settings

from kit.processes import Processes
from kit.wires import Wire

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture
def processes(tmp_path):
    with Processes(tmp_path) as started:
        yield started


@pytest.fixture(params=["zeromq", "mqtt"])
def wire(request, processes):
    return Wire(request.param, processes)
