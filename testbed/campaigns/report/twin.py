"""The simulated twin: each capture again, through the paper's model of what was measured.

It keeps the capture's link, both hops' responses, both noise levels, the CFOs and the phase-noise
level. It has no clipping, compression, IQ imbalance, DC, clock offset, drift or lost samples, so
the gap between a measurement and its twin is what the model does not explain.

It is a link of its own, made from estimates, so it has its own HCRLB.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from testbed import analysis, phy
from testbed.campaigns._record_file import AnyRecord
from testbed.campaigns.cluster import Cluster, compile_for
from testbed.campaigns.report.summary import Summary
from testbed.errors import InputError
from testbed.phy.channel.two_hop import Channel
from testbed.phy.receivers import registry
from testbed.protocol.results import Channels, Result
from testbed.recordings import Metadata

__all__ = ["simulate_twins"]

Twins: TypeAlias = dict[tuple[int, str], list[Result]]
"""By point and receiver."""

_LEAST_PACKETS = 10
# Under fading a few captures carry the BER, so a twin of only some would show a false gap.
_MOST_CAPTURES = 100
_MOST_SAMPLES = 1 << 22  # of one task; a longer twin is split
_LEVEL = 0.1  # well inside ±1, where the analysis would suspect clipping


@dataclass(frozen=True)
class _TwinTask:
    point: int
    seed: int
    link: phy.Link
    channels: Channels
    packets: int
    receivers: tuple[phy.Receiver, ...]
    direct: bool = False


def simulate_twins(
    record: AnyRecord,
    packets: int,
    cluster: Cluster | None = None,
    on_progress: Callable[[int, int], None] | None = None,
    receivers: Sequence[phy.Receiver] = (),
) -> Twins:
    """About `packets` packets a point, shared among its captures, through every receiver.

    A record's names load no code. So a user's receiver has a twin only if it is installed or among
    `receivers`, with the source that made its results.
    """
    if packets < 0:
        raise InputError(f"the twin's packets are {packets}, but must be 0 or more")
    summary = Summary.of(record)
    tasks = list(_tasks(summary, packets, _at_hand(summary, receivers))) if packets else []
    if cluster and tasks:
        compile_for(cluster, tasks[0].receivers)
    answers = cluster.map(_simulate, tasks) if cluster else ((t, _simulate(t)) for t in tasks)
    finished = []
    for answer in answers:
        finished.append(answer)
        if on_progress:
            on_progress(len(finished), len(tasks))
    twins: Twins = defaultdict(list)
    for task, results in sorted(finished, key=lambda answer: answer[0].seed):
        for result in results:
            twins[task.point, result.receiver].append(result)
    return dict(twins)


def _at_hand(summary: Summary, given: Sequence[phy.Receiver]) -> tuple[phy.Receiver, ...]:
    found = []
    for name in summary.receivers:
        candidates = list(given)
        with suppress(InputError):
            candidates.insert(0, registry.registered(name))
        for candidate in candidates:
            built_in = candidate.name == name and name in registry.built_in()
            if built_in or summary.hashes(name) == [candidate.source_hash]:
                found.append(replace(candidate, name=name))
                break
    return tuple(found)


def _tasks(
    summary: Summary, packets: int, receivers: tuple[phy.Receiver, ...]
) -> Iterator[_TwinTask]:
    if not receivers:
        return
    # Every receiver meets the same channel: that which the first one measured.
    first, points = receivers[0].name, summary.campaign.points
    chosen, seen = [], Counter[int]()
    for point in points:
        measured = summary.pools[point.index, first].with_channels
        count = min(measured, _MOST_CAPTURES)
        chosen.append({(2 * place + 1) * measured // (2 * count) for place in range(count)})
    for entry in summary.entries:
        if (result := entry.results.get(first)) is None or result.channels is None:
            continue
        if seen[entry.point] in chosen[entry.point]:
            link = points[entry.point].request.link.resolve()
            each = max(math.ceil(packets / len(chosen[entry.point])), _LEAST_PACKETS)
            parts = math.ceil(each / max(_MOST_SAMPLES // link.packet_samples, 1))
            for part in range(parts):
                seed, count = entry.number + (part << 32), (each + part) // parts
                yield _TwinTask(
                    entry.point, seed, link, result.channels, count, receivers, result.direct
                )
        seen[entry.point] += 1


def _simulate(task: _TwinTask) -> list[Result]:
    link, measured = task.link, task.channels
    h, g = (np.array([complex(*tap) for tap in taps]) for taps in (measured.h, measured.g))
    model = phy.Model(
        h_taps=len(h),
        g_taps=len(g),
        relay_noise=measured.relay_noise,
        noise=max(measured.noise, 1e-12),
        phase_noise=measured.phase_noise,
        shift=measured.shift,
    )
    sent = phy.transmit(link, packets=task.packets, seed=task.seed)
    burst = sent.relay * math.sqrt(measured.relay_power if len(g) > 1 or model.relay_noise else 0)
    source, relay = (np.pad(x, 4 * link.symbol_samples) for x in (sent.source, burst))
    channel = Channel(model, h, g, measured.cfo, measured.relay_cfo)
    samples = channel.carry(source, relay, link.carriers, np.random.default_rng(task.seed)).samples
    samples = (samples * (_LEVEL / np.std(samples))).astype(np.complex64)

    metadata = Metadata(link=link, payload_seed=task.seed, packets_sent=task.packets)
    if task.direct:
        metadata = metadata.replace(relay_mode="direct")
    results = []
    for receiver in task.receivers:
        analyser = analysis.Analyser(metadata, receiver=receiver)
        analyser.feed(samples)
        analyser.finish()
        results.append(analyser.result())
    return results
