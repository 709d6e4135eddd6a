"""One recording's receivers in pairs, with its packets as the trials.

A recording has one SNR. For the SNR gain, its first packets are received again with more and more
noise added, the same for every receiver.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from testbed.analysis.analyser import BLOCK_SAMPLES, Analyser
from testbed.campaigns import _paired as paired
from testbed.campaigns.tables import Row
from testbed.errors import InputError, ReceiverError
from testbed.phy.arrays import ComplexArray, IntArray, RealArray
from testbed.phy.receivers.registry import Receiver
from testbed.protocol.results import Errors, PacketRows, Result
from testbed.recordings import Metadata, Recording

_GAIN_PACKETS = 500  # under 184, the gain at BER 0.01 has no finite limits
_STEP_DB = 3.0
_HIGHEST_DB, _LOWEST_DB = 36.0, 0.0


@dataclass(frozen=True)
class RecordingComparison:
    """Each receiver's result, a row for each pair, and why any receiver is left out."""

    results: dict[str, Result]
    comparisons: list[Row]
    snr_gains: list[Row]
    errors: dict[str, str]


class _Pass:
    """One receiver's way through the samples, with every packet's errors."""

    def __init__(
        self, blocks: Iterable[ComplexArray], metadata: Metadata, receiver: Receiver, tones: bool
    ) -> None:
        self.squared: dict[int, list[RealArray]] = {}
        """By sampled run, then in the order of `Errors`: each packet's squared error."""
        analyser = Analyser(
            metadata, receiver, cancel_tones=tones, on_errors=self.squared.__setitem__
        )
        found = [_found(analyser.feed(block)) for block in blocks]
        self.starts, self.errors = np.hstack([*found, _found(analyser.finish())])
        self.result = analyser.result()


def compare_recording(
    recording: Recording,
    metadata: Metadata,
    receivers: Sequence[Receiver],
    at_ber: float = paired.AT_BER,
    cancel_tones: bool = True,
    on_progress: Callable[[int, int, str], None] = lambda done, total, what: None,
) -> RecordingComparison:
    """A receiver that fails is left out, and the others go on.

    `on_progress` is told of each pass: its samples done, their total, and what it is for.
    """
    paired.check_ber(at_ber)
    if len({receiver.name for receiver in receivers}) < max(len(receivers), 2):
        raise InputError("name at least two receivers, and none twice: --receivers joint,paper")
    errors: dict[str, str] = {}

    def told(blocks: Iterable[ComplexArray], total: int, what: str) -> Iterator[ComplexArray]:
        on_progress(done := 0, total, what)
        for block in blocks:
            yield block
            on_progress(done := done + len(block), total, what)

    def receive(
        blocks: Callable[[], Iterable[ComplexArray]], total: int, step: str = ""
    ) -> dict[str, _Pass]:
        passes = {}
        for receiver in receivers:
            try:
                if receiver.name not in errors:
                    samples = told(blocks(), total, f"with {receiver.name}{step}")
                    passes[receiver.name] = _Pass(samples, metadata, receiver, cancel_tones)
            except ReceiverError as error:
                errors[receiver.name] = str(error)
        return passes

    whole = receive(lambda: recording.blocks(BLOCK_SAMPLES), recording.length)
    pairs = list(paired.pairs(list(whole)))
    bits = metadata.link.bits_per_packet if metadata.link else 0
    rows = [_row(whole[ours], whole[theirs], bits) for ours, theirs in pairs]
    gains = []
    if pairs and metadata.link and (first := whole[pairs[0][1]]).result.measured.snr_db is not None:
        end = first.starts[:_GAIN_PACKETS][-1] + 2 * metadata.link.packet_samples
        steps: list[dict[str, _Pass]] = []
        variances = _added_noise(first.result)
        for number, added in enumerate(variances, 1):
            which = f" at SNR {number} of at most {len(variances)}"
            step = receive(partial(_noisy, recording, end, added), end, which)
            steps.append(step)
            if all((each.result.ber or 0) > at_ber for each in step.values()):
                break
        gains = [
            _gain(steps, *pair, at_ber, bits) for pair in pairs if not errors.keys() & set(pair)
        ]
    results = {name: each.result for name, each in whole.items()}
    return RecordingComparison(results, rows, gains, errors)


def _found(rows: PacketRows) -> IntArray:
    """The first sample and the bit errors of each packet that counts, [2, packets]."""
    columns = zip(rows.status, rows.start, rows.bit_errors, strict=True)
    return np.array([row for status, *row in columns if status == "found"], int).reshape(-1, 2).T


def _shared(ours: _Pass, theirs: _Pass) -> IntArray:
    """The start, our bit errors and theirs, of each packet that both found, [3, packets]."""
    starts, mine, other = np.intersect1d(ours.starts, theirs.starts, return_indices=True)
    return np.array([starts, ours.errors[mine], theirs.errors[other]])


def _row(ours: _Pass, theirs: _Pass, packet_bits: int) -> Row:
    _, a, b = _shared(ours, theirs)
    row: Row = {"receiver": ours.result.receiver, "baseline": theirs.result.receiver}
    row["packets"] = len(a)
    row |= paired.ber_fields(a, b, packet_bits)
    for place, part in enumerate(Errors.model_fields):
        runs = [
            (mine[place], other[place])
            for run, mine in ours.squared.items()
            if (other := theirs.squared.get(run)) and len(mine[place]) == len(other[place])
            if all(getattr(each.result.mse, part) is not None for each in (ours, theirs))
        ]
        ratio = paired.ratio_interval(*np.hstack([np.zeros((2, 0)), *runs]))
        if part in ("h", "g") and ours.result.mse_bursts < ours.result.mse_packets:
            # Packets that share a relay burst share their error in g, and are not separate trials.
            ratio = ratio._replace(low=math.nan, high=math.nan)
        row |= paired.ratio_fields(f"mse_{part}_db", ratio)
    return row


def _added_noise(result: Result) -> list[float]:
    """Variances that lower the SNR by about one step each, starting from none."""
    own_db, power = result.measured.snr_db or 0.0, 10 ** ((result.measured.level_dbfs or 0) / 10)
    wanted_db = np.arange(min(own_db - _STEP_DB, _HIGHEST_DB), _LOWEST_DB, -_STEP_DB)
    return [0.0, *(power * (10 ** (-wanted_db / 10) - 10 ** (-own_db / 10)))]


def _noisy(recording: Recording, end: int, variance: float) -> Iterator[ComplexArray]:
    rng = np.random.default_rng(0)
    for block in recording.blocks(BLOCK_SAMPLES):
        part, end = block[:end], end - len(block)
        yield part + math.sqrt(variance / 2) * rng.standard_normal(2 * len(part)).view(complex)
        if end <= 0:
            return


def _gain(
    steps: Sequence[dict[str, _Pass]], ours: str, theirs: str, at_ber: float, packet_bits: int
) -> Row:
    """Against the SNR that the first receiver measured at each step."""
    snrs_db, sums = np.zeros(len(steps)), np.zeros((2, 2, len(steps), paired.GROUPS))
    original = steps[0][theirs].starts
    for place, step in enumerate(steps):
        first = next(iter(step.values())).result
        if first.measured.snr_db is not None:
            starts, *errors = _shared(step[ours], step[theirs])
            # Noise moves a packet's start a little, and it must stay in its group.
            groups = np.abs(starts[:, None] - original).argmin(axis=1) % paired.GROUPS
            bits = np.full(len(starts), packet_bits)
            snrs_db[place] = first.measured.snr_db
            sums[:, :, place] = [
                [np.bincount(groups, x, paired.GROUPS) for x in (each, bits)] for each in errors
            ]
    gain = paired.snr_gain(snrs_db, sums[0], sums[1], at_ber, packet_bits)
    return {"receiver": ours, "baseline": theirs} | paired.gain_fields(gain, at_ber)
