"""Run captures on simulated radios while processes and links are killed and frozen at random.

It fails if a capture is lost or counted twice, a transmitter is left on, or a recording is neither
whole and verified nor marked partial with a reason. Some rounds move a running capture's folder,
hang a receiver and a report, or lose the database in mid-campaign. The seed fixes the captures and
the faults, and the operating system's timing does the rest.
"""

import argparse
import itertools
import math
import random
import shutil
import sys
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from rich.progress import track

from tests.faults import slips
from tests.faults.chaos import LEASE_S, LINKS, PATIENCE_S, PROCESSES, chaos

LEAST_BATCH, ROUNDS = 4, 70  # recovering takes seconds, so a long soak has larger batches
SLIP_SHARE = 0.1
MODES = ("stream", "store", "loopback", "external")
FRAMES_A_CAPTURE = 20  # at least, leaving out the lease's
LEASE_FRAMES = ("heartbeat", "renew", "ping", "control")


def draw_fault(rng):
    action = rng.choices(("kill", "freeze"), (4, 1))[0]
    return action, rng.choices((*PROCESSES, *LINKS), (6, 3, 3, 5, 1, 1, 1, 1))[0]


def draw_requests(rng, count):
    """A few are slow, so that faults fall in mid-recording. The rest take little time."""
    return [
        {
            "packets": rng.randint(2, 25 if (slow := rng.random() < 2 / count) else 6),
            "sample_rate_hz": 1e5 if slow else 1e6,
            "relay_mode": rng.choice(MODES),
            "seed": rng.getrandbits(31),
        }
        for _ in range(count)
    ]


def kill_and_freeze(bench, rng, requests):
    """Launch some captures into a fault, and sometimes a second one during the recovery."""
    faults = [draw_fault(rng) for _ in range(rng.choices((1, 2), (3, 1))[0])]
    frames, chosen = itertools.count(), rng.randrange(FRAMES_A_CAPTURE * len(requests))
    # The delay lets a fault land between messages too, in a write to disk or to the database.
    times = [(rng.uniform(0, 0.05), rng.uniform(0, 1.5 * LEASE_S) * rng.random()) for _ in faults]

    def matches(frame):
        return frame.kind not in LEASE_FRAMES and next(frames) == chosen

    def wreck(due: threading.Event):
        assert due.wait(PATIENCE_S), "the captures made no progress"
        for fault, (delay_s, outage_s) in zip(faults, times, strict=True):
            time.sleep(delay_s)
            bench.strike(*fault)
            time.sleep(outage_s + (LEASE_S / 2 if fault[0] == "freeze" else 0))
            bench.heal()

    with ThreadPoolExecutor(1) as thread:
        wrecking = thread.submit(wreck, bench.on_frame(matches, lambda: None))
        ids = [bench.launch(**request) for request in requests]
        wrecking.result()
    bench.settle(ids)
    return [" ".join(fault) for fault in faults]


def soak(data, captures, seed, batch):
    rng, faults = random.Random(seed), Counter()
    started, due = time.monotonic(), [kill_and_freeze, *slips.ALL]  # so that each comes once
    with chaos(data, *slips.service_arguments(data)) as bench:
        for first in track(range(0, captures, batch), "Soaking"):
            drawn = rng.choice(slips.ALL) if rng.random() < SLIP_SHARE else kill_and_freeze
            play = due.pop(0) if due else drawn
            faults.update(play(bench, rng, draw_requests(rng, min(batch, captures - first))))
        ended = bench.settle(bench.accepted)
        bench.audit_index()
    for fault, count in sorted(faults.items()):
        print(f"{count:4}  {fault}")
    states = Counter(capture.state for capture in ended)
    print(
        f"{len(ended)} captures through {faults.total()} faults in "
        f"{time.monotonic() - started:.0f} s: {states['done']} done and whole "
        f"({sum(bool(capture.interruptions) for capture in ended)} after an interruption), "
        f"{states['failed']} failed with a reason. None lost, none counted twice, all silent."
    )
    for error, count in Counter(capture.error for capture in ended if capture.error).most_common():
        print(f"{count:4}  {error}")


def main():
    parser = argparse.ArgumentParser(prog="scripts/soak", description=__doc__)
    parser.add_argument("--captures", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--batch", type=int, help=f"captures a round; by default {ROUNDS} rounds")
    options = parser.parse_args()
    batch = options.batch or max(LEAST_BATCH, math.ceil(options.captures / ROUNDS))
    if min(options.captures, batch) < 1:
        parser.error("--captures and --batch must be at least 1")
    if not __debug__:
        parser.error("the checks are assertions: unset PYTHONOPTIMIZE")
    data = Path(tempfile.mkdtemp(prefix="testbed-soak-"))
    try:
        soak(data, options.captures, options.seed, batch)
    except BaseException:
        print(f"The captures are kept in {data}, and the logs in its local/", file=sys.stderr)
        raise
    shutil.rmtree(data)


if __name__ == "__main__":
    main()
