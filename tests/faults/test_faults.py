"""Real processes and their links, broken at each stage of a capture.

`pytest tests/faults --all-faults` tries every combination, and not just `USUAL`.
"""

import itertools
import resource
import subprocess
import sys
import threading
import time
from contextlib import contextmanager

import pytest

from testbed.client import ServiceError
from tests.faults.chaos import LEASE_S, LINKS, PATIENCE_S, PROCESSES, chaos, until

pytestmark = pytest.mark.timeout(600)  # the first capture may also compile the receiver

# The frame before which a fault strikes: its kind, and some of its fields.
STAGES = {
    "preparing": ("prepare", {}),
    "starting": ("start", {"action": "forward"}),
    "arming": ("start", {"action": "record"}),
    "recording": ("started", {"action": "record"}),  # or rather, the next piece of the upload
    "stopping": ("stopped", {}),
    "uploading": ("start", {"action": "store"}),  # the next capture's, with the upload held back
    "analysing": ("stored", {}),
}
# Who must still answer before recording begins. To lose one of them only delays the capture.
AWAITED = {
    "preparing": {*PROCESSES},
    "starting": {"service", "relay", "destination"},
    "arming": {"destination"},
}
USUAL = [
    ("recording", "kill", "service"),
    ("analysing", "kill", "service"),
    ("starting", "kill", "relay"),
    ("uploading", "kill", "destination"),
    ("stopping", "freeze", "service"),
    ("recording", "freeze", "destination"),
    ("recording", "freeze", "links"),
]


def pytest_generate_tests(metafunc):
    if "stage" in metafunc.fixturenames:
        every = list(itertools.product(STAGES, ("kill", "freeze"), (*PROCESSES, *LINKS)))
        cases = every if metafunc.config.getoption("--all-faults", False) else USUAL
        metafunc.parametrize(("stage", "action", "target"), cases)


def at(stage):
    (kind, fields), passed = STAGES[stage], threading.Event()

    def matches(frame):
        if passed.is_set():
            return frame.kind in ("chunk", "finished")
        found = frame.kind == kind and fields.items() <= frame.fields.items()
        if found and stage == "recording":
            passed.set()
        return found and not passed.is_set()

    return matches


def test_a_fault_loses_nothing(bench, stage, action, target):
    """One capture takes the blow, while another waits in the queue."""
    queued = threading.Event()

    def strike():
        queued.wait(PATIENCE_S)
        bench.strike(action, target)

    lose = ("chunk", "finished") if stage == "uploading" else ()
    struck = bench.on_frame(at(stage), strike, lose_until_then=lose)
    # A loopback goes on radiating when its agent dies. The second receiver is a slow one.
    receivers = ("joint", "paper") if stage == "analysing" else ("joint",)
    packets = 40 if stage == "recording" else 2
    ids = [
        bench.launch(packets=packets, relay_mode="loopback", receivers=receivers),
        bench.launch(packets=2, relay_mode="store"),
    ]
    queued.set()
    assert struck.wait(PATIENCE_S)
    if action == "freeze":
        time.sleep(LEASE_S + 0.5)
    bench.await_silence(target)
    bench.heal()
    hit, behind = bench.settle(ids)

    restarted = (action, target) == ("kill", "service")
    victims = set(LINKS.get(target, [target]))
    if restarted or stage == "analysing" or victims & AWAITED.get(stage, set()):
        assert (hit.state, hit.error) == ("done", None)
    elif stage == "recording" and victims != {"destination"}:
        # It runs again only if the service had not yet heard that recording began.
        spoilt = hit.interruptions[0].recording if hit.state == "done" else hit.recording
        assert spoilt.status == "partial"
    elif stage == "uploading":
        assert hit.recording.status == "whole"
    if restarted or stage in (*AWAITED, "recording"):
        assert (behind.state, behind.error) == ("done", None)


def under_way(bench):
    capture_id = bench.launch(continuous=True)
    until(lambda: bench.client.get(capture_id).progress.samples_recorded > 20_000, "some samples")
    return capture_id


@pytest.mark.parametrize("target", ["source", "destination", "links"])
def test_a_continuous_capture_ends_partial_however_quick_the_recovery(bench, target):
    capture_id = under_way(bench)
    bench.strike("kill", target)
    bench.heal()
    cut, following = bench.settle([capture_id, bench.launch(packets=2)])
    assert (cut.state, cut.recording.status, following.state) == ("failed", "partial", "done")


@pytest.mark.parametrize("target", ["service", "destination"])
def test_a_freeze_well_within_the_lease_spoils_nothing(bench, target):
    def stutter():
        bench.strike("freeze", target)
        time.sleep(0.3)
        bench.testbed[target].thaw()

    struck = bench.on_frame(at("recording"), stutter)
    (capture,) = bench.settle([bench.launch(packets=20)])
    assert struck.is_set()
    assert (capture.state, capture.interruptions) == ("done", [])


def test_chunks_that_come_twice_late_or_damaged_change_nothing(bench):
    turns, held = itertools.count(), []

    def tamper(frame):
        if frame.kind != "chunk":
            return frame.raw
        match next(turns):
            case 0:
                return frame.raw * 2
            case 1:
                held.append(frame.raw)
                return b""
            case 3:
                return frame.raw[:-1] + bytes([frame.raw[-1] ^ 1])
            case 5:
                return frame.raw + held[0]
        return frame.raw

    bench.proxy.tamper = tamper
    (capture,) = bench.settle([bench.launch(packets=50)])
    assert capture.state == "done"
    metrics = bench.client.request("GET", f"{bench.testbed.url}/metrics").text
    for outcome in ("duplicate", "out_of_order", "damaged"):
        assert f'chunks_total{{outcome="{outcome}"}}' in metrics
        assert f'chunks_total{{outcome="{outcome}"}} 0.0' not in metrics


@contextmanager
def no_file_beyond(process, size_bytes):
    """The kernel refuses its writes, as it does on a full disk."""
    usual = resource.prlimit(process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (size_bytes, usual[1]))
    try:
        yield
    finally:
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, usual)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can limit another process")
@pytest.mark.parametrize("name", ["service", "destination"])
def test_a_disk_that_takes_no_more_ends_the_capture_and_keeps_its_samples(bench, name):
    capture_id = under_way(bench)
    with no_file_beyond(bench.testbed[name], 0):
        bench.await_silence()
        if name == "service":
            with pytest.raises(ServiceError, match="disk space"):
                bench.client.launch()
    cut, following = bench.settle([capture_id, bench.launch(packets=3)])
    assert (cut.state, cut.recording.status, following.state) == ("failed", "partial", "done")
    assert "File too large" in cut.error


def fill(path):
    with path.open("wb", buffering=0) as file, pytest.raises(OSError, match="No space"):
        file.writelines(itertools.repeat(bytes(4096)))


@pytest.mark.parametrize("floor_bytes", [0, 8 << 20])
def test_a_real_disk_filled_in_mid_capture(request, tmp_path, floor_bytes):
    if not request.config.getoption("--all-faults", False):
        pytest.skip("mounts a tmpfs: pass --all-faults, as root")
    data, elsewhere = tmp_path / "data", tmp_path / "agents"
    data.mkdir()
    elsewhere.mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=48m", "tmpfs", data]).returncode:
        pytest.skip("cannot mount a tmpfs")
    request.addfinalizer(lambda: subprocess.run(["umount", data], check=True))
    (data / "local").symlink_to(elsewhere)
    with chaos(data, "--limit", f"free_bytes={floor_bytes}") as bench:
        (earlier,) = bench.settle([bench.launch(packets=3)])
        # 800 packets need more than the 4 MB reserve that the service frees when the disk fills.
        ids = [under_way(bench), bench.launch(packets=800, sample_rate_hz=1e6)]
        fill(data / "ballast")
        assert bench.client.wait(ids[0], PATIENCE_S).state == "failed"
        bench.await_silence()
        with pytest.raises(ServiceError, match="disk space"):
            bench.client.launch(packets=800)
        bench.testbed["service"].kill()
        bench.heal()
        until(lambda: "disk" in bench.client.get(ids[1]).progress.note, "the queue to say why")
        assert bench.audit(earlier.id) == earlier
        (data / "ballast").unlink()
        cut, waiting = bench.settle(ids)
        assert ("disk" in cut.error, waiting.state) == (True, "done")
        bench.audit_index()
