"""Running testbeds for any test: real processes on loopback, on simulated radios."""

from contextlib import ExitStack

import pytest


@pytest.fixture(scope="session")
def _shared_testbed(tmp_path_factory):
    from testbed.bench.local import LocalTestbed

    with LocalTestbed(tmp_path_factory.mktemp("testbed")) as running:
        yield running


@pytest.fixture
def testbed(_shared_testbed):
    """The session's one `LocalTestbed`, with all five processes up and no capture under way.

    A test may kill or freeze any of them, as in `testbed["relay"].kill()`. It shares its data
    folder with earlier tests.
    """
    _shared_testbed.start()
    yield _shared_testbed
    _shared_testbed.start()
    for state in ("queued", "running"):
        for capture in list(_shared_testbed.client.captures(state=state)):
            _shared_testbed.client.cancel(capture.id)
            _shared_testbed.client.wait(capture.id)


@pytest.fixture
def start_testbed(tmp_path):
    """Starts a `LocalTestbed` of this test's own. It takes `radio` and the other options."""
    from testbed.bench.local import LocalTestbed

    with ExitStack() as stack:

        def start(radio="sim", data=None, **options):
            return stack.enter_context(LocalTestbed(data or tmp_path / "data", radio, **options))

        yield start
