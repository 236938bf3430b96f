from functools import cache

import pytest

from tests import every_result


@pytest.fixture(scope="session")
def result_of():
    """The result of a kind, which the tests share and leave unchanged."""
    return cache(every_result.make)
