"""The highest rate that each driver and relay mode holds, on an air that waits for nobody.

`python -m benchmarks.rates --help` lists the ways to run less of it.
"""

import argparse
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from benchmarks.table import show
from testbed import phy, recordings
from testbed.bench.local import LocalTestbed
from testbed.errors import TestbedError
from testbed.protocol.agent_plan import MAX_CYCLE_SAMPLES
from testbed.protocol.results import Result
from testbed.radios import ROLES

# Each divides every USRP's master clock, and a Pluto can make it.
RATES_HZ = (0.625e6, 1e6, 2e6, 2.5e6, 4e6, 5e6, 10e6)
_FIRST_TRIED = RATES_HZ.index(2e6)  # the long run at 1 MS/s needs no short one before it
_PACKET_SAMPLES = phy.Link().packet_samples
_HOST_FAULTS = ("gaps", "late", "underflow", "partial")
_LEAST_SHARE = 0.99


class Case(NamedTuple):
    bench: str
    relay_mode: str
    added_phase_noise: float = 0.0

    def __str__(self) -> str:
        return f"{self.bench} {self.relay_mode}" + " with phase noise" * bool(
            self.added_phase_noise
        )


CASES = (
    Case("usrp-emulated", "stream"),
    Case("usrp-emulated", "stream", 1e-4),
    Case("usrp-emulated", "store"),
    Case("usrp-emulated", "external"),
    Case("n210-emulated", "stream", 1e-4),
    Case("pluto-emulated", "loopback"),
    Case("pluto-emulated", "store"),
    Case("pluto-emulated", "external"),
)


class Trial(NamedTuple):
    fault: str | None
    cores: dict[str, float]


def attempt(testbed: LocalTestbed, case: Case, rate_hz: float, seconds: float) -> Trial:
    """One capture of this length. `store` holds less, so it takes several in a row."""
    packets = round(seconds * rate_hz / _PACKET_SAMPLES)
    # A source that can repeat one cycle has less to do than one that must stream.
    cycle = MAX_CYCLE_SAMPLES // _PACKET_SAMPLES
    packets = min(packets, cycle - 1) if case.relay_mode == "store" else max(packets, cycle + 1)
    processes = {name: psutil.Process(each.pid) for name, each in testbed.processes.items()}
    before = {name: sum(each.cpu_times()[:2]) for name, each in processes.items()}
    began, fault = time.monotonic(), None
    while fault is None:
        fault = _capture(testbed, case, rate_hz, packets)
        if case.relay_mode != "store" or time.monotonic() - began >= seconds:
            break
    spent_s = time.monotonic() - began
    cores = {
        name: (sum(p.cpu_times()[:2]) - before[name]) / spent_s for name, p in processes.items()
    }
    outcome = f"{rate_hz / 1e6:g} MS/s: {fault or 'held'}, after {spent_s:.0f} s"
    print(f"  {case} at {outcome}", file=sys.stderr)  # a row can take six minutes
    return Trial(fault, cores)


def _capture(testbed: LocalTestbed, case: Case, rate_hz: float, packets: int) -> str | None:
    """What went wrong, if anything did."""
    launched = testbed.client.launch(
        packets=packets,
        sample_rate_hz=rate_hz,
        relay_mode=case.relay_mode,
        added_phase_noise=case.added_phase_noise,
        seed=0,
        simulation={"wall_clock": True},
    )
    fault = None
    for update in testbed.client.watch(launched.id, interval=1.0):
        progress = update.capture.progress  # the capture has a result only once it is done
        result = progress.result if progress else update.capture.result
        if result is not None and (fault := _host_faults(result, packets)):
            break
    if fault and not update.capture.ended:  # the rest of the minute could not mend it
        with suppress(TestbedError):  # it has ended since
            testbed.client.cancel(launched.id)
    capture = testbed.client.wait(launched.id)
    if capture.recording is not None:  # a minute is gigabytes
        recordings.data_path(testbed.data / capture.recording.path).unlink(missing_ok=True)
    if fault:
        return fault
    if capture.state != "done":
        return f"failed: {capture.error[:60]}"
    found = capture.result.packets_found
    return f"{found} of {packets} packets" if found < _LEAST_SHARE * packets else None


def _host_faults(result: Result, packets: int) -> str:
    """What already shows that a capture of this many packets has not held its rate."""
    faults = [flag for flag in _HOST_FAULTS if flag in result.flags]
    if not faults and result.packets_missed > (1 - _LEAST_SHARE) * packets:
        faults.append("missed packets")
    return ", ".join(faults)


def highest(testbed: LocalTestbed, case: Case, seconds: float, search_s: float) -> list[str]:
    """Climb with short runs until one fails, then come down until a long one holds."""
    step, limit = _FIRST_TRIED, "not reached"
    while step < len(RATES_HZ):
        if (fault := attempt(testbed, case, RATES_HZ[step], search_s).fault) is not None:
            limit = f"{RATES_HZ[step] / 1e6:g} MS/s: {fault}"
            break
        step += 1
    for rate_hz in reversed(RATES_HZ[:step]):
        fault, cores = attempt(testbed, case, rate_hz, seconds)
        if fault is None:
            used = sum(cores[role] for role in ROLES), cores["service"], cores["air"]
            return [f"{rate_hz / 1e6:g}", limit, ", ".join(f"{share:.2f}" for share in used)]
        limit = f"{rate_hz / 1e6:g} MS/s: {fault}"
    return ["none", limit, ""]


def _rows(cases: Sequence[Case], seconds: float, search_s: float) -> Iterator[list[str]]:
    for bench in dict.fromkeys(case.bench for case in cases):
        with tempfile.TemporaryDirectory(prefix="testbed-benchmark-") as scratch:
            try:
                with LocalTestbed(Path(scratch), bench) as testbed:
                    testbed.client.capture(packets=10)  # waits for the receiver to load
                    for case in (each for each in cases if each.bench == bench):
                        yield [str(case), *highest(testbed, case, seconds, search_s)]
            except TestbedError as error:
                yield [bench, "not run", str(error).splitlines()[-1], ""]


def run(seconds: float = 60, search_s: float = 4, only: Sequence[str] = ("",)) -> None:
    columns = ["bench and mode", "MS/s held", "what stopped it", "cores: agents, service, air"]
    cases = [case for case in CASES if any(words in str(case) for words in only)]
    show(f"Rates held for {seconds:g} s", columns, _rows(cases, seconds, search_s))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, default=60, help="for which a rate must hold")
    parser.add_argument("--search-s", type=float, default=4, help="of each run of the search")
    parser.add_argument(
        "--only", nargs="+", default=[""], help='rows with any of these in their name, as "stream"'
    )
    run(**vars(parser.parse_args()))
