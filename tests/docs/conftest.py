"""What the examples take for granted: a folder like the checkout's, and a running service."""

import contextlib
import shutil
import sys
from types import SimpleNamespace

import pytest

from testbed.campaigns import cluster
from tests.docs.pages import ROOT, blocks
from tests.service.rig import TOKEN, Rig


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    """The current folder, with a copy of each file of the checkout that examples name."""
    for folder in ("captures/sample", "examples", "scripts"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    (tmp_path / "mine.py").write_text(blocks("docs/add-a-receiver.md", "python")[0].text)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    yield tmp_path
    sys.modules.pop("mine", None)


@pytest.fixture
def no_workers(monkeypatch):
    """Dask's tasks run in this process, which saves starting a cluster for every example."""
    here = SimpleNamespace(map=lambda run, tasks, **_: ((task, run(task)) for task in tasks))
    monkeypatch.setattr(cluster, "open_cluster", lambda *_, **__: contextlib.nullcontext(here))


@pytest.fixture(scope="module")
def _rig(tmp_path_factory):
    rig = Rig(tmp_path_factory.mktemp("service"))
    try:
        rig.join_all()
        yield rig
    finally:
        rig.stop()


@pytest.fixture
def light_service(_rig, monkeypatch):
    """The real service with stand-ins for its agents, where `Client()` will find it."""
    monkeypatch.setenv("TESTBED_URL", _rig.url)
    monkeypatch.setenv("TESTBED_TOKEN", TOKEN)
