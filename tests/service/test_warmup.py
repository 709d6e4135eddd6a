"""What the service says when its receiver cannot start."""

from testbed.phy.receivers import stream
from testbed.service.analyses import manager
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
