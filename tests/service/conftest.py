import pytest

from tests.service.rig import Rig


@pytest.fixture
def start_rig(tmp_path):
    """Starts a service of this test's own, with no agents."""
    rigs = []

    def start(data=None, **settings):
        rigs.append(Rig(data or tmp_path / "data", **settings))
        return rigs[-1]

    yield start
    for rig in rigs:
        rig.stop()


@pytest.fixture
def rig(start_rig):
    return start_rig()


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    """A service with three obedient agents, shared by a module."""
    rig = Rig(tmp_path_factory.mktemp("bench") / "data")
    rig.join_all()
    yield rig
    rig.stop()


@pytest.fixture(scope="module")
def done(bench):
    return bench.client.capture(packets=12, seed=3, label="shared")
