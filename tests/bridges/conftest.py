from contextlib import ExitStack

import pytest

from kit.site import Site


@pytest.fixture
def site(processes):
    with ExitStack() as stack:
        yield Site(processes, stack)
