"""How quickly the testbed answers: short captures on simulated radios, and `testbed --help`."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median

from benchmarks.table import show
from testbed.bench.local import LocalTestbed
from testbed.client import Client

HELP_REPEATS = 11


def _capture_rates(client: Client, count: int) -> Iterator[list[str]]:
    for packets in (1, 10):
        client.capture(packets=packets)  # the first also waits for the receiver to load
        began = time.perf_counter()
        for seed in range(count):
            client.capture(packets=packets, seed=seed)
        between = time.perf_counter()
        queued = [client.launch(packets=packets, seed=seed).id for seed in range(count)]
        for capture in map(client.wait, queued):
            if capture.state != "done":
                raise SystemExit(f"a capture failed: {capture.error}")
        spans = between - began, time.perf_counter() - between
        yield [str(packets), *(f"{count / span:.1f}" for span in spans)]


def _help_seconds() -> float:
    began = time.perf_counter()
    command = [Path(sys.executable).with_name("testbed"), "--help"]
    subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - began


def run(captures: int = 30) -> None:
    with tempfile.TemporaryDirectory() as scratch, LocalTestbed(Path(scratch)) as testbed:
        columns = ["packets", "each after the last one's result", "queued together"]
        show("Captures a second", columns, _capture_rates(testbed.client, captures))
    times = [_help_seconds() for _ in range(HELP_REPEATS)]
    row = [f"{median(times):.2f}", f"{min(times):.2f} to {max(times):.2f}"]
    show("`testbed --help`", ["median, s", "range"], [row])
