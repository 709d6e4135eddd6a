"""Measure the testbed. Close other programs first: the timings are by the wall clock."""

import argparse
import importlib
import os
import platform

import numpy as np

from benchmarks.host import Theft
from testbed import phy

PARTS = {
    "receiver": "phy.receive beside GNU Radio's ofdm_rx, and its cost against N",
    "paper": "the paper's receiver, the baselines, your own and a sweep, each beside joint",
    "accuracy": "joint against the bound and the genie, false alarms, and real Wi-Fi if present",
    "real_air": "joint against the genie under spurs, motion, noise bursts and weak signals",
    "capture_mse": "a capture's MSE against its bound, and the coverage of its interval",
    "direct_link": "the same for one hop, against the one-hop bound",
    "streaming": "the chain from agent to database, and a replay, beside the bare receiver",
    "rates": "the highest rate that each driver and relay mode holds, by the wall clock",
    "response": "short captures a second, alone, queued and in a campaign, and `testbed --help`",
    "workers": "a sweep on two Dask workers against one",
}


def main() -> None:
    listing = "\n".join(f"  {name:10} {what}" for name, what in PARTS.items())
    parser = argparse.ArgumentParser(
        prog="scripts/benchmark",
        description=__doc__,
        epilog=f"parts:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help="which to run (default: all)")
    parts = parser.parse_args().parts or list(PARTS)
    for name in set(parts) - set(PARTS):
        parser.error(f"there is no part {name!r}: choose from {', '.join(PARTS)}")
    versions = f"Python {platform.python_version()}, NumPy {np.__version__}"
    print(f"{os.cpu_count()} cores, {platform.machine()}, {versions}")
    if not phy.is_compiled():
        print("Compiling the receiver, once.", flush=True)
    phy.warm_up()
    for name in parts:
        theft = Theft()
        importlib.import_module(f"benchmarks.{name}").run()
        if share := theft.share():
            print(f"This machine is virtual, and its host took {share:.0%} of the time.")


main()
