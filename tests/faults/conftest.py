import pytest

from tests.faults.chaos import chaos


def pytest_addoption(parser):
    parser.addoption(
        "--all-faults",
        action="store_true",
        help="try every fault at every stage, and fill a tmpfs (which takes root)",
    )


@pytest.fixture(scope="module")
def _running(tmp_path_factory):
    with chaos(tmp_path_factory.mktemp("faults")) as running:
        yield running
        running.audit_index()


@pytest.fixture
def bench(_running):
    """A healthy `Chaos`, shared with the module's other tests."""
    yield _running
    _running.proxy.tamper = _running.proxy.faithful
    _running.heal()
    _running.client.stop_all()
