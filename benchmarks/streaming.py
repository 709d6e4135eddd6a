"""From the destination agent through disk, receiver and database, and then the same by replay."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import psutil

from benchmarks import chain_parts
from benchmarks.host import Theft
from benchmarks.playback import FLOOD_HZ
from benchmarks.table import show
from testbed import analysis, phy, recordings
from testbed.bench.local import LocalTestbed, Process
from testbed.protocol.api import Capture
from testbed.radios import ROLES

RATE_HZ = 5e6
TURNS = 3
LINK = phy.Link()
SEED = 0
_PIECE_PACKETS = 100
# A child's peak memory starts from its parent's, so a small process stands between.
_METER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def make_samples(path: Path, packets: int) -> None:
    """Packets that never repeat, over one of the paper's channels at 30 dB and 1e-4, in 12 bits."""
    channel = phy.Channel.draw(phy.Model(phase_noise=1e-4), np.random.default_rng(SEED))
    size, level = 10 ** (30 / 20), 0.004  # the channel's noise has unit power

    def piece(first: int) -> bytes:
        sent = phy.transmit(LINK, _PIECE_PACKETS, SEED, first=first)
        rng = np.random.default_rng([SEED, first])
        arrival = channel.carry(size * sent.source, size * sent.relay, LINK.carriers, rng)
        return recordings.encode(np.round(level * 2048 * arrival.samples) / 2048, "ci16_le")

    with path.open("wb") as file, ThreadPoolExecutor(2) as threads:
        file.writelines(threads.map(piece, range(0, packets, _PIECE_PACKETS)))
        file.flush()
        os.fsync(file.fileno())  # or writing it out would be part of what is measured


def playing(data: Path, samples: Path) -> LocalTestbed:
    """A testbed whose agents are those of `benchmarks.playback`."""
    testbed = LocalTestbed(data)
    for role in ROLES:
        usual = testbed[role]
        arguments = ["agent", "--role", role, "--bench", "sim", "--url", testbed.url]
        arguments += ["--spool", testbed.agents.spool]
        env = usual.env | {"PYTHONPATH": str(Path(__file__).parents[1])}
        process = Process("benchmarks.playback", [samples, *arguments], usual.log_path, env)
        testbed.processes[role] = testbed.agents.processes[role] = process
    return testbed


@dataclass(frozen=True)
class Streamed:
    """One capture as a client saw it. Times run from the radio's first sample."""

    capture: Capture
    first_result_s: float
    ended_s: float
    lags_s: list[float]
    """At each update, how long ago the radio had the newest sample that was analysed."""
    shown_lag_s: float
    waited_s: float
    cpu_s: dict[str, float]
    service_bytes: int
    stolen: float


def stream(testbed: LocalTestbed, samples: Path, packets: int, rate_hz: float) -> Streamed:
    processes = {name: psutil.Process(testbed[name].pid) for name in ("service", "destination")}
    cpu_s = {name: sum(process.cpu_times()[:2]) for name, process in processes.items()}
    theft = Theft()
    launched = testbed.client.launch(packets=packets, seed=SEED, sample_rate_hz=rate_hz)
    seen, service_bytes = [], 0
    for update in testbed.client.watch(launched.id):
        capture, moment = update.capture, time.monotonic()
        service_bytes = max(service_bytes, processes["service"].memory_info().rss)
        if (now := capture.progress) and now.result and now.result.packets_found:
            seen.append((moment, now.samples_analysed, now.lag_s))
    if capture.state != "done":
        raise SystemExit(f"the capture failed: {capture.error}")
    began, waited_s = map(float, samples.with_suffix(".timing").read_text().split())
    seen.append((moment, capture.recording.samples, 0.0))
    return Streamed(
        capture,
        first_result_s=seen[0][0] - began,
        ended_s=moment - began,
        lags_s=[at - began - analysed / rate_hz for at, analysed, _ in seen],
        shown_lag_s=max(shown for *_, shown in seen),
        waited_s=waited_s,
        cpu_s={name: sum(p.cpu_times()[:2]) - cpu_s[name] for name, p in processes.items()},
        service_bytes=service_bytes,
        stolen=theft.share(),
    )


def _is_copy(recording: Path, samples: Path) -> bool:
    with recordings.data_path(recording).open("rb") as kept, samples.open("rb") as played:
        return all(data == played.read(len(data)) for data in iter(lambda: kept.read(1 << 22), b""))


def _live_rows(testbed: LocalTestbed, samples: Path, runs: list[Streamed]) -> Iterator[list[str]]:
    def row(name: str, describe) -> list[str]:
        return [name, *map(describe, runs)]

    def paced(name: str, describe) -> list[str]:
        return row(
            name, lambda r: "-" if r.capture.result.sample_rate_hz == FLOOD_HZ else describe(r)
        )

    def intact(run: Streamed) -> str:
        return "yes" if _is_copy(testbed.data / run.capture.recording.path, samples) else "NO"

    def packets(run: Streamed) -> str:
        result = run.capture.result
        logged = testbed.client.packets(run.capture.id).status.count("found")
        return f"{result.packets_sent} / {result.packets_found} / {logged}"

    def signal_s(run: Streamed) -> float:
        return run.capture.result.samples / run.capture.result.sample_rate_hz

    yield paced("signal, s", lambda r: f"{signal_s(r):.1f}")
    yield row("first result after, s", lambda r: f"{r.first_result_s:.2f}")
    yield row("final result after, s", lambda r: f"{r.ended_s:.1f}")
    yield paced("lag: median, worst, s", lambda r: f"{median(r.lags_s):.2f}, {max(r.lags_s):.2f}")
    yield paced("worst `lag_s` shown, s of signal", lambda r: f"{r.shown_lag_s:.2f}")
    yield paced("longest wait in the radio, ms", lambda r: f"{r.waited_s * 1e3:.0f}")
    yield row("recording equals what was played", intact)
    yield row("packets sent / found / in the database", packets)
    for name in ("service", "destination"):
        yield row(f"{name}, CPU s", lambda r, name=name: f"{r.cpu_s[name]:.1f}")
    yield row("service's peak memory, MB", lambda r: f"{r.service_bytes / 1e6:.0f}")
    yield row("time taken by the host", lambda r: f"{r.stolen:.0%}")


def _receive_s(samples: Path, packets: int = 4000) -> np.ndarray:
    """What the bare receiver takes for each sample, in wall and in processor seconds."""
    block = recordings.open_recording(samples).read(0, packets * LINK.packet_samples)
    turns = [_timed(partial(phy.receive, block, LINK)) for _ in range(5)]
    return np.median(turns, axis=0) / len(block)


def _timed(work: Callable[[], object]) -> tuple[float, float]:
    wall, processor = time.perf_counter(), time.process_time()
    work()
    return time.perf_counter() - wall, time.process_time() - processor


def _chain_rows(floods: list[tuple[Streamed, np.ndarray]]) -> Iterator[list[str]]:
    for run, (wall_s, processor_s) in floods:
        count = run.capture.result.samples
        yield [
            f"{count / run.ended_s / 1e6:.1f}",
            f"{1e-6 / wall_s:.1f}",
            f"{count * wall_s / run.ended_s:.2f}",
            f"{sum(run.cpu_s.values()) / (count * processor_s):.1f}",
            f"{sum(run.cpu_s.values()) / run.ended_s:.2f}, {processor_s / wall_s:.2f}",
        ]


def _budget(data: Path, samples: Path, run: Streamed) -> dict[str, float]:
    """Processor seconds a sample for each part of one run, timed alone just after it."""
    count, bare_s = run.capture.result.samples, _receive_s(samples)[1]
    replay = partial(analysis.replay, data / run.capture.recording.path, verify=False)
    parts = {
        "`phy.receive`": bare_s,
        "the rest of the analysis": _timed(replay)[1] / count - bare_s,
    }
    parts |= {name: spent_s / count for name, spent_s in chain_parts.processor_s(samples).items()}
    whole_s = sum(run.cpu_s.values()) / count
    rest = "all else: WebSocket, event loops, database, threads in each other's way"
    return parts | {rest: whole_s - sum(parts.values()), "the whole chain": whole_s}


def _budget_rows(budgets: list[dict[str, float]]) -> Iterator[list[str]]:
    for name in budgets[0]:
        multiple = median(each[name] / each["`phy.receive`"] for each in budgets)
        yield [name, f"{median(each[name] for each in budgets) * 1e9:.1f}", f"{multiple:.2f}"]


def _replay_costs(data: Path, samples: Path, runs: list[Streamed]) -> Iterator[list[str]]:
    for capture in (run.capture for run in runs):
        replay = partial(analysis.replay, data / capture.recording.path)
        turns = [(_timed(replay)[1], _receive_s(samples)[1]) for _ in range(TURNS)]
        multiples = [own / (bare * capture.result.samples) for own, bare in turns]
        yield [
            f"{capture.result.packets_found:,}",
            f"{median(own for own, _ in turns) / capture.result.packets_found * 1e3:.3f}",
            f"{median(multiples):.1f}",
            f"{min(multiples):.1f} to {max(multiples):.1f}",
        ]


def _command_rows(data: Path, samples: Path, runs: list[Streamed]) -> Iterator[list[str]]:
    """The first recording is so short that its time is the command's start-up."""
    for capture in (run.capture for run in runs):
        recording = data / capture.recording.path
        replay = ["-m", "testbed.cli", "replay", recording, "--json"]
        began = time.perf_counter()
        command = [sys.executable, "-c", _METER, sys.executable, *replay]
        output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
        seconds = time.perf_counter() - began
        printed, peak = output.strip().rsplit("\n", 1)
        live = capture.result.model_dump(mode="json", exclude={"recording"})
        yield [
            f"{recordings.data_path(recording).stat().st_size / 1e6:.0f}",
            f"{seconds:.1f}",
            f"{seconds / _receive_s(samples)[0] / LINK.packet_samples:,.0f}",
            f"{int(peak) * (1 if sys.platform == 'darwin' else 1024) / 1e6:.0f}",
            "yes" if live.items() <= json.loads(printed).items() else "NO",
        ]


def run(seconds: float = 20) -> None:
    packets = round(seconds * RATE_HZ / LINK.packet_samples)
    with tempfile.TemporaryDirectory(prefix="testbed-benchmark-") as scratch:
        needed_bytes = (6 + TURNS) * 4 * seconds * RATE_HZ
        if shutil.disk_usage(scratch).free < needed_bytes:
            print(f"Streaming is left out: it needs {needed_bytes / 1e9:.0f} GB free in TMPDIR.")
            return
        samples, data = Path(scratch, "samples.sc16"), Path(scratch, "data")
        make_samples(samples, packets + 2)
        with playing(data, samples) as testbed:
            testbed.client.capture(packets=10, seed=SEED)  # waits for the receiver to load
            least = stream(testbed, samples, 10, RATE_HZ)
            tenth = stream(testbed, samples, packets // 10, RATE_HZ)
            paced = stream(testbed, samples, packets, RATE_HZ)
            floods, budgets = [], []
            for _ in range(TURNS):
                floods.append((stream(testbed, samples, packets, FLOOD_HZ), _receive_s(samples)))
                budgets.append(_budget(data, samples, floods[-1][0]))
            runs = {"a tenth": tenth, "at 5 MS/s": paced, "flat out": floods[-1][0]}
            show("Streaming", ["", *runs], _live_rows(testbed, samples, list(runs.values())))
        columns = ["chain, MS/s", "phy.receive, MS/s", "share", "processor time, times its"]
        columns.append("cores kept busy: chain, phy.receive")
        show("The chain flat out, beside the bare receiver", columns, _chain_rows(floods))
        columns = ["part", "ns a sample", "times phy.receive"]
        show("Where its processor time goes", columns, _budget_rows(budgets))
        columns = ["packets", "ms a packet", "times phy.receive", "range"]
        costs = _replay_costs(data, samples, [tenth, paced])
        show("`analysis.replay`, in processor time", columns, costs)
        columns = ["MB", "s", "packets of phy.receive", "peak memory, MB", "equals the live result"]
        show("`testbed replay`", columns, _command_rows(data, samples, [least, tenth, paced]))
