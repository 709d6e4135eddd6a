"""What the service says while its receiver compiles, and when it cannot start."""

from contextlib import nullcontext
from types import SimpleNamespace

from testbed import phy
from testbed.phy.receivers import registry, stream
from testbed.recordings import Metadata
from testbed.service.analyses import _remote, manager
from testbed.service.analyses.warmup import Warmup


def test_a_failed_warm_up_is_not_ready(start_rig, monkeypatch):
    def fail():
        raise MemoryError("no room")

    monkeypatch.setattr(stream, "warm_up", fail)
    warmup = Warmup()
    assert warmup.finished.wait(60)
    monkeypatch.setattr(manager, "_warmup", lambda: warmup)
    rig = start_rig()
    for role in ("source", "relay", "destination"):
        rig.join(role)
    status = rig.client.status()
    assert (status.ready, status.receiver) == (False, "failed")
    assert "no room" in status.waiting_for


def test_the_service_says_that_it_is_compiling_while_a_worker_does(monkeypatch, caplog):
    warmup, states = manager._warmup(), {}
    assert warmup.finished.wait(300)

    def call(function, *arguments):
        states[function] = warmup.state
        return False

    worker = nullcontext(SimpleNamespace(call=call))
    monkeypatch.setattr(_remote._workers, "borrow", lambda check: worker)
    with _remote.open_analyser(Metadata(link=phy.Link()), registry.find("paper"), lambda: None):
        assert (states[phy.warm_up], warmup.state) == ("compiling", "ready")
    assert "compiling receiver paper" in caplog.text
