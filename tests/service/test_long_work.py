"""Receivers and reports that would never end. They run in processes, which must be gone after."""

import os
import socket
import subprocess
import sys

import psutil
import pytest

from testbed import analysis
from testbed.client.campaigns import Campaigns
from testbed.phy.receivers import registry
from tests.service.rig import Rig, until

SOURCE = """
import os, pathlib, re
from testbed.phy.receivers.paper.receivers import conventional

HERE = pathlib.Path({folder!r})

def hangs(packet, link):
    (HERE / f"{{os.getpid()}}.pid").touch()
    re.match("(a+)+$", "a" * 99 + "b")  # holds the GIL for good

def hangs_when_told(packet, link):
    os.write(1, b"chatter on standard output")
    return (hangs if (HERE / "hang").exists() else conventional)(packet, link)

def crashes(packet, link):
    os._exit(7)
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("long")
    (folder / "mine.py").write_text(SOURCE.format(folder=str(folder)))
    return folder


@pytest.fixture(scope="module")
def bench(folder):
    names = ("hangs", "hangs_when_told", "crashes")
    rig = Rig(
        folder / "data",
        receivers=tuple(registry.find(f"{name}={folder}/mine.py:{name}") for name in names),
    )
    rig.join_all()
    yield rig
    rig.stop()


def hung(folder):
    """The next process to hang."""
    (marker, *_) = until(lambda: list(folder.glob("*.pid")))
    marker.unlink()
    return psutil.Process(int(marker.stem))


def await_end(process):
    def ended():
        try:
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    until(ended)


def test_a_receiver_that_hangs_holds_up_no_other_and_can_be_cancelled(bench, folder):
    stuck = bench.client.launch(packets=2, receivers=["hangs"]).id
    process = hung(folder)
    assert process.pid != os.getpid()
    assert bench.client.capture(packets=2).result.packets_found == 2
    cancelled = bench.client.cancel(stuck)
    assert (cancelled.state, cancelled.recording.status) == ("cancelled", "whole")
    await_end(process)


@pytest.mark.slow
def test_a_process_gives_the_figures_of_a_replay_and_its_crash_is_an_error(bench):
    capture = bench.client.capture(packets=70, receivers=["conventional"], seed=2)
    here = analysis.replay(bench.data / capture.recording.path, receiver="conventional").result
    assert here.model_copy(update={"recording": capture.recording.path}) == capture.result
    assert len(bench.client.packets(capture.id)) == 70
    crashed = bench.client.wait(bench.client.launch(packets=2, receivers=["crashes"]).id)
    assert (crashed.state, "exit status 7" in crashed.error) == ("failed", True)


@pytest.mark.slow
def test_a_report_stops_when_it_is_cancelled_or_its_client_leaves(bench, folder, tmp_path):
    campaigns = Campaigns(bench.client)
    plan = {"receivers": ["hangs_when_told"], "capture": {"packets": 20}}
    campaign = campaigns.wait(campaigns.launch(plan | {"stop": {"max_captures": 1}}).id)
    route = f"/campaigns/{campaign.id}/report"
    (folder / "hang").touch()

    first, second = (bench.http.post(f"{route}s").json()["id"] for _ in range(2))
    process = hung(folder)
    assert bench.http.get(f"{route}s/{first}").json()["state"] == "running"
    assert bench.http.get(f"{route}s/{first}/file").status_code == 409
    assert bench.client.capture(packets=2).state == "done"
    for report in (second, first):
        assert bench.http.post(f"{route}s/{report}/cancel").json()["state"] == "cancelled"
    await_end(process)

    request = bench.http.build_request("GET", route)
    head = "".join(f"{name}: {value}\r\n" for name, value in request.headers.items())
    with socket.create_connection((request.url.host, request.url.port)) as client:
        client.sendall(f"GET {request.url.path} HTTP/1.1\r\n{head}\r\n".encode())
        process = hung(folder)
    await_end(process)

    (folder / "hang").unlink()
    page = bench.http.get(route, params={"twin_packets": 10})
    assert "The twin runs" in page.text
    assert campaigns.report(campaign.id, tmp_path / "page.html", 10).read_bytes() == page.content


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere a worker needs the GIL to end")
def test_a_hung_worker_ends_with_a_killed_service():
    program = """
import os, re
from testbed.service import _workers
with _workers.borrow(lambda: None) as worker:
    print(worker.call(os.getpid), flush=True)
    worker.call(re.match, "(a+)+$", "a" * 99 + "b")
"""
    with subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE) as service:
        worker = psutil.Process(int(service.stdout.readline()))
        idle_s = worker.cpu_times().user
        until(lambda: worker.cpu_times().user > idle_s + 0.05)
        service.kill()
    await_end(worker)
