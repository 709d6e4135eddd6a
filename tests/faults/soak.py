"""Run captures on simulated radios while processes and links are killed and frozen at random.

It fails if a capture is lost or counted twice, a transmitter is left on, or a recording is neither
whole and verified nor marked partial with a reason. The seed fixes the captures and the faults, and
the operating system's timing does the rest.
"""

import argparse
import itertools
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

from tests.faults.chaos import LEASE_S, LINKS, PATIENCE_S, PROCESSES, chaos

BATCH = 4
MODES = ("stream", "store", "loopback", "external")
FRAMES_A_CAPTURE = 20  # at least, leaving out the lease's
LEASE_FRAMES = ("heartbeat", "renew", "ping", "control")


def draw_fault(rng):
    action = rng.choices(("kill", "freeze"), (4, 1))[0]
    return action, rng.choices((*PROCESSES, *LINKS), (6, 3, 3, 5, 1, 1, 1, 1))[0]


def run_batch(bench, rng, count):
    """Launch some captures into a fault, and sometimes a second one during the recovery."""
    requests = [
        {
            "packets": rng.randint(2, 25),
            "relay_mode": rng.choice(MODES),
            "seed": rng.getrandbits(31),
        }
        for _ in range(count)
    ]
    faults = [draw_fault(rng) for _ in range(rng.choices((1, 2), (3, 1))[0])]
    frames, chosen = itertools.count(), rng.randrange(FRAMES_A_CAPTURE * count)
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
    return faults


def soak(data, captures, seed):
    rng, faults = random.Random(seed), Counter()
    with chaos(data) as bench:
        for first in track(range(0, captures, BATCH), "Soaking"):
            faults.update(run_batch(bench, rng, min(BATCH, captures - first)))
        ended = bench.settle(bench.accepted)
        bench.audit_index()
    for (action, target), count in sorted(faults.items()):
        print(f"{count:4}  {action} {target}")
    states = Counter(capture.state for capture in ended)
    print(
        f"{len(ended)} captures through {faults.total()} faults: {states['done']} done and whole "
        f"({sum(bool(capture.interruptions) for capture in ended)} after an interruption), "
        f"{states['failed']} failed with a reason. None lost, none counted twice, all silent."
    )
    for error, count in Counter(capture.error for capture in ended if capture.error).most_common():
        print(f"{count:4}  {error}")


def main():
    parser = argparse.ArgumentParser(prog="scripts/soak", description=__doc__)
    parser.add_argument("--captures", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if options.captures < 1:
        parser.error("--captures must be at least 1")
    if not __debug__:
        parser.error("the checks are assertions: unset PYTHONOPTIMIZE")
    data = Path(tempfile.mkdtemp(prefix="testbed-soak-"))
    try:
        soak(data, options.captures, options.seed)
    except BaseException:
        print(f"The captures are kept in {data}, and the logs in its local/", file=sys.stderr)
        raise
    shutil.rmtree(data)


if __name__ == "__main__":
    main()
