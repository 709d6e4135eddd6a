"""Says which stage failed, and the likely cause, when no packet was found."""

from collections import Counter

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from testbed import phy
from testbed.analysis.diagnosis.levels import BINS, Levels, decibels
from testbed.phy.arrays import ComplexArray, RealArray
from testbed.phy.waveform.link import MAX_CARRIERS, Link
from testbed.protocol.results import Diagnosis

_CLIPPED = 0.01
_SETTINGS = "(subcarriers, cp, guard_carriers), the sample rate and the centre frequency"
_CHECK_CHAIN = (
    "Check that the source and the relay are transmitting, and the frequency and offset of each."
)


def diagnose(link: Link, levels: Levels, seen: Counter[str], loudest: ComplexArray) -> Diagnosis:
    """`seen` counts the receiver's `preambles`, `bursts` and `cut` packets over the recording.

    `loudest` is the block of samples with the most power.
    """
    level = f"{float(decibels(levels.power)):.0f} dBFS"
    clipping = (
        f"{levels.clipped_fraction:.0%} of the samples are clipped. Lower the receiver's gain."
    )
    if levels.samples < link.packet_samples - link.gap:
        return Diagnosis(
            stage="signal",
            cause="too-short",
            message=f"The recording has {levels.samples:,} samples, but one packet takes "
            f"{link.packet_samples:,}. Record for longer, or check the link's data_symbols.",
        )
    if not loudest.any():
        message = "Every sample is zero: the radio or the file delivered nothing."
        return Diagnosis(stage="signal", cause="no-signal", message=message)
    if levels.clipped_fraction > _CLIPPED:
        stage = "header" if seen["preambles"] else "sync"
        return Diagnosis.model_validate({"stage": stage, "cause": "clipping", "message": clipping})
    if seen["cut"]:
        return Diagnosis(
            stage="data",
            cause="wrong-link" if seen["cut"] > 2 + seen["gaps"] else "too-short",
            message=f"{seen['cut']:,} headers were read, but no packet was whole: each met a "
            "gap or the end, or lost its pilots. Check pilots and data_symbols against the "
            "sender's, and that the recording is not losing samples.",
        )
    if len(phy.receive(1j * loudest.conj(), link).index):
        return Diagnosis(
            stage="header" if seen["preambles"] else "sync",
            cause="swapped-iq",
            message="Packets are found only with I and Q swapped (the spectrum is mirrored). "
            "Pass --swap-iq, or leave it out if it was given.",
        )
    if seen["preambles"]:
        found = f"{seen['preambles']:,} preambles were found, but no header passed its check."
        if _contrast(loudest) > 15:
            message = f"{found} The signal is strong, so check the link settings {_SETTINGS}."
            return Diagnosis(stage="header", cause="wrong-link", message=message)
        message = f"{found} The signal is too weak or distorted: raise the transmit gains."
        return Diagnosis(stage="header", cause="weak-signal", message=message)
    if seen["bursts"] and _contrast(loudest) < 8:
        return Diagnosis(
            stage="sync",
            cause="weak-signal",
            message=f"The relay's training was heard {seen['bursts']:,} times, barely above the "
            "noise, and no packet was: raise the transmit gains, and check the source.",
        )
    if seen["bursts"]:
        return Diagnosis(
            stage="sync",
            cause="no-signal",
            message=f"The relay's training was heard {seen['bursts']:,} times, but no packet. The "
            "second hop works: check that the source is transmitting, and that the relay listens "
            "on its frequency and forwards.",
        )
    return _from_the_samples(link, levels, loudest, level)


def _from_the_samples(link: Link, levels: Levels, loudest: ComplexArray, level: str) -> Diagnosis:
    spectrum = levels.loudest_spectrum
    steady = loudest.astype(np.complex128) - loudest.mean(dtype=np.complex128)
    if len(spectrum) and np.sort(spectrum)[-4:].sum() > 0.5 * spectrum.sum():
        place = np.argmax(spectrum) / BINS - 0.5
        if place == 0:
            message = f"There is only a DC offset and noise, at {level}. {_CHECK_CHAIN}"
            return Diagnosis(stage="signal", cause="no-signal", message=message)
        return Diagnosis(
            stage="signal",
            cause="tone",
            message=f"The recording holds a tone at {place:+.3f} of the sample rate and no packet, "
            f"so no signal of this link. An idle transmitter can leak one. {_CHECK_CHAIN}",
        )
    body = _symbol_body(steady)
    if body is None and not _stands_out(steady, spectrum):
        message = f"There is no signal above the noise, at {level}. {_CHECK_CHAIN}"
        return Diagnosis(stage="signal", cause="no-signal", message=message)
    if body in (None, link.carriers) and _contrast(steady) < 8:
        return Diagnosis(
            stage="sync",
            cause="weak-signal",
            message=f"There is something at {level}, but no preamble, and no silences as a packet "
            "has. Either the signal is hardly above the noise, so raise the transmit gains, or it "
            f"is not of this link, so check the link settings {_SETTINGS}.",
        )
    hint = ""
    if body is not None and body != link.carriers:
        hint = f" It looks like OFDM with symbols of {body} samples, not {link.carriers}."
    return Diagnosis(
        stage="sync",
        cause="wrong-link",
        message=f"There is a signal at {level}, but no preamble of this link.{hint} Check the "
        f"link settings {_SETTINGS}.",
    )


def _symbol_body(samples: ComplexArray) -> int | None:
    """The lag at which cyclic prefixes make the samples repeat, if there is one."""
    lags = np.arange(24, min(MAX_CARRIERS, len(samples) // 8) + 1)
    if len(lags) < 16:
        return None
    correlation = np.abs(np.fft.ifft(np.abs(np.fft.fft(samples, 2 * len(samples))) ** 2))
    # Training symbols repeat from packet to packet too, but at a longer lag.
    peaks = correlation[lags] > max(7 * np.median(correlation[lags]), 0.6 * correlation[lags].max())
    if not peaks.any():
        return None
    first = lags[np.argmax(peaks)]
    lag = int(first + np.argmax(correlation[first : first + 8]))
    # A preamble repeats at half the symbol's length.
    return 2 * lag if correlation[2 * lag] > 0.4 * correlation[lag] else lag


def _contrast(samples: ComplexArray, length: int = 24) -> float:
    """The power of the loud stretches over that of the quiet ones. Noise gives about 3.

    The default `length` fits the silences that are left on either side of a relay's burst.
    """
    stretches = sliding_window_view(samples.astype(np.complex128), length)[:: length // 4]
    quiet, loud = np.quantile(np.var(stretches, axis=1), [0.002, 0.98])
    return float(loud / max(quiet, 1e-9 * loud, 1e-300))


def _stands_out(samples: ComplexArray, spectrum: RealArray) -> bool:
    """Whether the power varies, in time or across the middle of the band, more than noise's."""
    if len(spectrum) == 0:
        return False
    # A radio's own filter shapes the noise at the edges of the band.
    in_band = np.median(spectrum[BINS // 8 : -BINS // 8].reshape(-1, 6), axis=1)
    return _contrast(samples, 64) > 3 or bool(in_band.max() > 4 * in_band.min())
