"""The flags of a result, and the notes that say what caused each and what to do."""

from typing import TYPE_CHECKING

from testbed.analysis.packets.accounting import is_planned
from testbed.protocol.results import Flag, Result

if TYPE_CHECKING:
    from testbed.analysis.totals import Totals

CLIPPED = 1e-4
"""The share of samples on the rails that counts as clipping."""
_MAYBE_DIRECT = ' If there was no relay, put relay_mode = "direct" in the link file.'
# The phase's errors have long tails, so that chance alone puts its interval lower.
_CLEARLY_UNDER_DB = {"h": 0.25, "g": 0.25, "combined": 0.25, "phase": 1.0}
_FAINT_DB = 0
_MAYBE_FAINT = " At this SNR the bursts may be too weak to find: raise relay_gain_db."
_RELAYED_GAINS = "the transmit gains. In mode loopback, lower the relay's receive gain too."


def flag(result: Result, totals: "Totals") -> None:
    """Add to `result` a flag and a note for each thing that went wrong."""
    metadata, measured = totals.accounting.metadata, result.measured
    gaps = sum(not is_planned(gap) for gap in metadata.gaps)
    clipped = measured.clipped_fraction or 0

    def senders(kind: str) -> str:
        return " and the ".join(totals.roles(kind))

    def cure(kind: str) -> str:
        # A relay that also loses samples is too slow for any delay.
        keeps_up = not (senders("overflow") or senders("dropped"))
        if senders(kind) == "relay" and metadata.relay_mode == "stream" and keeps_up:
            return "raise stream_delay_s"
        return "close other programs on that host, or lower the sample rate"

    spur = totals.spurs.note(
        totals.signal_power(), result.samples, result.sample_rate_hz, totals.cancel_tones
    )
    interference, jammed = measured.interference_share or 0, totals.is_jammed()

    hz = measured.doppler_hz
    doppler = f", with an RMS Doppler spread of about {float(f'{hz:.2g}'):g} Hz" if hz else ""
    trained = "in training" if result.direct else "from the source's training to the relay's"
    faint = measured.snr_db is not None and measured.snr_db < _FAINT_DB
    repeated, stated = result.packets_repeated, metadata.packets_sent
    played = metadata.relay_mode is None and result.packets_found > 0
    findings: list[tuple[Flag | None, object, str]] = [
        (
            "clipping",
            clipped > CLIPPED,
            f"{clipped:.2%} of the samples are clipped: lower the destination's receive gain, "
            "destination_gain_db.",
        ),
        (
            "clipping",
            "relay" in totals.roles("clipping"),
            "The relay clipped what it received: lower its receive gain, relay_rx_gain_db, or "
            "else source_gain_db. Its transmit gain, relay_gain_db, does not help.",
        ),
        (
            "clipping",
            "source" in totals.roles("clipping"),
            "The source clipped its waveform's highest peaks at full scale. No gain changes that.",
        ),
        ("spur", spur, spur),
        (
            "interference",
            interference,
            f"Bursts of interference took about {100 * interference:.2g}% of the time, and the "
            "figures include their harm. Another user of the band, such as Wi-Fi, is the usual "
            "cause: move the frequency, or use cables.",
        ),
        (
            "late",
            senders("late"),
            f"The {senders('late')} missed a timed command, so some errors may be the host's "
            f"and not the link's: {cure('late')}.",
        ),
        (
            "underflow",
            senders("underflow"),
            f"The {senders('underflow')} ran out of samples to send, so some errors may be "
            f"the host's and not the link's: {cure('underflow')}.",
        ),
        (
            "gaps",
            senders("overflow") or senders("dropped"),
            "The relay lost samples, so some errors may be the host's and not the link's.",
        ),
        (
            "compression",
            totals.tally.compresses() and not totals.clips(),
            f"An amplifier is compressing, by {measured.compression_db or 0:.2f} dB at the "
            f"signal's mean power: lower {'source_gain_db.' if result.direct else _RELAYED_GAINS}",
        ),
        ("gaps", gaps, f"Samples were lost at {gaps:,} place{'s' * (gaps > 1)}."),
        (
            "no-relay-burst",
            result.packets_found and not (totals.tally.bursts or jammed or result.direct),
            "No relay burst was found, so the two hops cannot be told apart: only the "
            "combined channel is given, with no MSE, bound or SNR for either hop."
            + (_MAYBE_FAINT if faint else "")
            + ("" if metadata.relay_mode else _MAYBE_DIRECT),
        ),
        (
            "repeats",
            repeated,
            f"{repeated:,} packet{'s' * (repeated > 1)} came again with the same noise. A "
            "repeat is not a new trial, and is in no figure.",
        ),
        (
            None,
            played and stated is not None and totals.accounting.highest >= stated,
            f"The sequence numbers reach {totals.accounting.highest:,}, but `packets` is "
            f"{stated}, so the count of missed packets may be wrong. Use the waveform's own "
            "link file.",
        ),
        (
            None,
            played and totals.tally.bursts > result.packets_sent + repeated + 2,
            f"The relay's training was heard {totals.tally.bursts:,} times. If a packet went "
            "with each, some before the first packet found or after the last were missed, and "
            "are not in the figures.",
        ),
        (
            "drift",
            totals.drifts(),
            f"The channel changed during the capture{doppler}. The bound is for a channel "
            f"that holds still {trained}.",
        ),
        (
            "partial",
            metadata.status == "partial",
            f"The recording is partial: {metadata.partial_reason or 'no reason was stored'}",
        ),
        (
            None,
            totals.payload_unknown() and not jammed,
            "The bits are no better than chance: the seed, constellation or pilots differ from "
            "the sender's, so EVM and the first hop's SNR cannot be had.",
        ),
        (
            None,
            totals.garbled() and not totals.payload_unknown(),
            "The bits are no better than chance, though `joint` can read these packets: the "
            "receiver tracks no phase, or has a fault.",
        ),
        (
            None,
            result.packets_found and result.sample_rate_hz is None,
            "No CFO in Hz: the sample rate is not known. Pass --sample-rate.",
        ),
        (
            None,
            result.shared_clock,
            "Both ends shared a clock: one radio was the source and the destination. So the "
            "crystal caused no CFO or clock offset, and two radios may show more phase noise.",
        ),
    ]
    for flag, holds, note in findings:
        if holds:
            result.notes.append(note)
            result.flags += [flag] if flag and flag not in result.flags else []
    # Whatever raised a flag may have lifted the bound, and has its own note.
    if not result.flags and (under := _under_the_bound(result)):
        result.notes.append(
            f"The MSE of {' and '.join(under)} is under the bound, which is for unbiased "
            f"estimates from the training alone. {_why_under(result.receiver, under)}"
        )


def _under_the_bound(result: Result) -> list[str]:
    """The figures whose whole confidence interval lies clearly under the bound."""
    return [
        name
        for name, bound in result.hcrlb
        if bound
        and (high := getattr(result.mse_high, name))
        and high < bound * 10 ** (-_CLEARLY_UNDER_DB[name] / 10)
    ]


def _why_under(receiver: str, figures: list[str]) -> str:
    if receiver in ("joint", "joint-numpy") and "phase" not in figures:
        return f"`{receiver}` can beat it, since it shrinks the weak taps at each end of a hop."
    return "An estimate can beat it by shrinking weak values, or by using the data symbols too."
