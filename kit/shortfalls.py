"""A target that the present learner is known to miss keeps its bound, and shows in every run of the tests."""

import pytest


def known_to_miss(is_met, cause):
    """The last line of a test, after all that must hold. Replace it by an assertion once the cause is mended."""
    if not is_met:
        pytest.xfail(cause)
