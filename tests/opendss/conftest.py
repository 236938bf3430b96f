"""EPRI's engine, as a second judge."""

import os

import pytest

from validation import engines


@pytest.fixture(scope="session")
def epri():
    """A process with EPRI's engine. Without one the test is left out, except in CI."""
    # It reads memory that it never set, such as a recloser's lock. This makes that zero.
    worker = engines.Worker(GLIBC_TUNABLES="glibc.malloc.perturb=255:glibc.malloc.tcache_count=0")
    try:
        worker.call(engines.epri_words)
    except engines.NoAnswerError:
        reason = "py-dss-interface has no engine that runs here"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    yield worker
    worker.close()


@pytest.fixture
def in_epri(epri, tmp_path):
    """Run a script in EPRI's engine, then some commands: by default, a tight solve."""

    def run(script, then=engines.TIGHT):
        solved = epri.call(engines.in_epri, str(tmp_path), [f'Redirect "{script}"', *then])
        if not solved.volts:
            epri.close()  # It would fail the next test too.
        assert solved.volts, solved.error
        return solved

    return run
