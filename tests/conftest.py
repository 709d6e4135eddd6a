"""Running testbeds for any test: real processes on loopback, on simulated radios."""

import sys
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


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Installs a package of plugins, for this process and for those that it starts."""
    from testbed import _plugins
    from testbed.phy.receivers import registry
    from tests import plugins

    def forget():
        _plugins._offers.cache_clear()
        registry._installed.cache_clear()

    def install(entry_points, *modules):
        environment = plugins.install(tmp_path / "site", entry_points, *modules)
        monkeypatch.setenv("PYTHONPATH", environment["PYTHONPATH"])
        monkeypatch.syspath_prepend(tmp_path / "site")
        for module in modules:
            monkeypatch.delitem(sys.modules, module.removesuffix(".py"), raising=False)
        forget()

    yield install
    forget()
