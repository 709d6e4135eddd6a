"""Sweeps on a real Dask scheduler with worker processes, all on loopback."""

import json
import math
import os
import signal
import socket
import subprocess
import sys
import time
from types import SimpleNamespace

import pytest

from testbed import phy
from testbed.campaigns.cluster import open_cluster
from testbed.campaigns.simulation import Sweep, run_sweep
from testbed.errors import InputError, TestbedError

HERE = SimpleNamespace(map=lambda function, tasks: ((task, function(task)) for task in tasks))
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture
def dask(tmp_path):
    """Starts `dask` commands, and ends them after the test."""
    started = []

    def start(*arguments):
        command = [sys.executable, "-m", "dask", *map(str, arguments), *LOOPBACK]
        env = os.environ | {"OPENBLAS_NUM_THREADS": "1", "DASK_TEMPORARY_DIRECTORY": str(tmp_path)}
        started.append(subprocess.Popen(command, env=env))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


def until(condition):
    deadline = time.monotonic() + 120
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.1)
    return value


def test_a_sweep_survives_a_killed_worker_and_a_lost_scheduler_is_reported(dask, tmp_path):
    card = tmp_path / "scheduler.json"
    scheduler = dask("scheduler", "--port", 0, "--scheduler-file", card)
    until(lambda: card.exists() and card.read_text().rstrip().endswith("}"))
    address = json.loads(card.read_text())["address"]
    with pytest.raises(TestbedError, match="has no worker"), open_cluster(None, address, 3):
        pass

    workers = [dask("worker", address, "--nthreads", 1, "--no-nanny") for _ in range(2)]
    link = phy.Link.preset("paper", carriers=32, pilots=4, data_symbols=2)
    sweep = Sweep((10.0, 20.0), (1e-3,), ("genie",), trials=40, seed=7, link=link)
    done, held = [], []

    with open_cluster(scheduler=address, timeout_s=120) as cluster:
        client = cluster._client
        client.wait_for_workers(2, timeout=120)

        # Frozen first, so that it is sure to hold unfinished trials when it dies.
        name = next(name for name, pid in client.run(os.getpid).items() if pid == workers[0].pid)
        workers[0].send_signal(signal.SIGSTOP)

        def kill_one(count):
            done.append(count)
            if len(done) == 3:
                held.extend(client.processing()[name])
                workers[0].kill()

        results = run_sweep(sweep, cluster, kill_one)
        assert held
        assert len(client.nthreads()) == 1
        assert sum(done) == 80
        assert results == run_sweep(sweep, HERE)

        with pytest.raises(ValueError, match="math domain"):
            list(cluster.map(math.sqrt, [4, -1]))

    def tasks():
        yield 600.0
        scheduler.kill()

    with open_cluster(None, address, 10) as cluster, pytest.raises(TestbedError, match="went away"):
        list(cluster.map(time.sleep, tasks()))


def test_a_wrong_address_or_worker_count_is_named():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(TestbedError, match="no Dask scheduler"), open_cluster(None, address, 1):
            pass
    with pytest.raises(InputError, match="scheduler is"), open_cluster(scheduler="127.0.0.1"):
        pass
    with pytest.raises(InputError, match="workers is 0"), open_cluster(0):
        pass


@pytest.mark.slow
def test_ctrl_c_at_a_terminal_ends_the_workers_without_a_traceback(tmp_path):
    started = tmp_path / "started"
    program = f"""
import os, pathlib, signal, time
from testbed.campaigns.cluster import open_cluster

def work(_):
    pathlib.Path({str(started)!r}).write_text(str(os.getpid()))
    time.sleep(1000)

signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    with open_cluster(1) as cluster:
        list(cluster.map(work, range(3)))
except KeyboardInterrupt:
    print("interrupted")
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen([sys.executable, "-c", program], process_group=0, **pipes) as sweep:
        while sweep.poll() is None and not (started.exists() and started.read_text()):
            time.sleep(0.05)
        os.killpg(sweep.pid, signal.SIGINT)
        assert sweep.communicate(timeout=120)[0] == "interrupted\n"
    with pytest.raises(ProcessLookupError):
        os.kill(int(started.read_text()), 0)
