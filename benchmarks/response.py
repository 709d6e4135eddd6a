"""How quickly the testbed answers: short captures on simulated radios, and `testbed --help`."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import median

from benchmarks.table import show
from testbed.bench.local import LocalTestbed
from testbed.client import Client
from testbed.client.campaigns import Campaigns

HELP_REPEATS = 11
TURNS = 3


def _one_by_one(client: Client, packets: int, count: int) -> None:
    for seed in range(count):
        client.capture(packets=packets, seed=seed)


def _queued(client: Client, packets: int, count: int) -> None:
    queued = [client.launch(packets=packets, seed=seed).id for seed in range(count)]
    for capture in map(client.wait, queued):
        if capture.state != "done":
            raise SystemExit(f"a capture failed: {capture.error}")


def _campaign(client: Client, packets: int, count: int) -> None:
    """One point, with a target that is judged after each capture and never met."""
    campaigns = Campaigns(client)
    stop = {"errors": 10**9, "min_captures": 1, "max_captures": count}
    launched = campaigns.launch({"seed": 0, "capture": {"packets": packets}, "stop": stop})
    while (campaign := campaigns.get(launched.id)).state == "running":
        if campaign.capture_id:
            client.wait(campaign.capture_id)
    if campaign.captures != count:
        raise SystemExit(f"the campaign failed: {campaign.note}")


def _capture_rates(client: Client, count: int) -> Iterator[list[str]]:
    def rate(way: Callable[[Client, int, int], None], packets: int) -> float:
        began = time.perf_counter()
        way(client, packets, count)
        return count / (time.perf_counter() - began)

    client.capture(packets=1)  # waits for the receiver to load
    for packets in (10, 50):
        ways = _one_by_one, _queued, _campaign
        turns = [[rate(way, packets) for way in ways] for _ in range(TURNS)]
        share = median(campaign / queued for _, queued, campaign in turns)
        rates = (f"{median(own):.1f}" for own in zip(*turns, strict=True))
        yield [str(packets), *rates, f"{share:.0%}"]


def _help_seconds() -> float:
    began = time.perf_counter()
    command = [Path(sys.executable).with_name("testbed"), "--help"]
    subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - began


def run(captures: int = 20) -> None:
    with tempfile.TemporaryDirectory() as scratch, LocalTestbed(Path(scratch)) as testbed:
        columns = ["packets", "one by one", "queued together", "campaign", "campaign over queued"]
        show("Captures a second", columns, _capture_rates(testbed.client, captures))
    times = [_help_seconds() for _ in range(HELP_REPEATS)]
    row = [f"{median(times):.2f}", f"{min(times):.2f} to {max(times):.2f}"]
    show("`testbed --help`", ["median, s", "range"], [row])
