"""Mending the tones' fits once the signal under them has been detected."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from testbed.phy.arrays import ComplexArray, IntArray, RealArray
from testbed.phy.receivers.cleaning._fit import CELL, ToneFit
from testbed.phy.receivers.cleaning._rebuilding import (
    Detected,
    Symbols,
    detect_bursts,
    detect_packets,
    find_preambles,
    phasor,
    rebuild,
)
from testbed.phy.receivers.cleaning._skirts import skirts
from testbed.phy.waveform.link import Link

_WORTH_FOLLOWING = 3  # a tone's power over the noise; the skirts of a weaker one are lost in it
_PROOF = 10.0  # in natural logarithms of likelihood
_LEVEL_CELLS = 129  # several bursts long, and short beside a fade


def second_pass(rest: ComplexArray, fits: Sequence[ToneFit], link: Link) -> None:
    """Improve `rest`, the samples less these `fits`, in place. The fits change too."""
    preambles = find_preambles(rest, link)
    bursts = detect_bursts(rest, link, preambles)
    for fit in fits:
        if fit.wanders and len(bursts.fit.start):
            wave, phase = _bridged(fit, bursts.fit.start, link)
            other = detect_bursts(rest + fit.samples - wave, link, preambles)
            if _is_clearer(other, bursts, link):
                rest += fit.samples - wave
                fit.samples[:], fit.phase[:], bursts = wave, phase, other
    for _ in range(2):  # gross errors read as noise, and hide the lesser ones at first
        if not (len(bursts.fit.start) and _mend_gating(rest, fits, rebuild(rest, link, bursts))):
            break
        bursts = detect_bursts(rest, link, preambles)
    # A tone that the relay switches off has met its oscillators, even if the signal hides that.
    if noisy := [fit for fit in fits if fit.wanders or not fit.present.all()]:
        for detected in (bursts, detect_packets(rest, link, preambles)):
            if len(detected.fit.start):
                _remove_skirts(rest, noisy, detected, link)


def _bridged(fit: ToneFit, starts: IntArray, link: Link) -> tuple[ComplexArray, RealArray]:
    """`fit.samples` and `fit.phase`, with a level amplitude and a straight phase across each burst.

    Where the first hop fades at the tone's frequency, the first pass expects little signal there,
    and takes some of each of the relay's bursts for the tone.
    """
    on = np.flatnonzero((fit.present == 1) & (fit.samples != 0))
    if not len(on):
        return fit.samples, fit.phase
    centres = CELL * (np.arange(len(fit.phase)) + 0.5) - 0.5
    since = centres[:, None] - starts
    outside = ~np.any((since > 0) & (since < link.burst_samples + link.cp), axis=1)
    outside[0] = True
    phase = np.interp(centres, centres[outside], fit.phase[outside])
    wave, size = fit.samples.copy(), np.abs(fit.samples[on])
    level = np.interp(on, on[::CELL], ndimage.median_filter(size[::CELL], _LEVEL_CELLS))
    wave[on] *= level / size * phasor(np.interp(on, centres, phase - fit.phase))
    return wave, phase


def _is_clearer(new: Detected, old: Detected, link: Link) -> bool:
    """Whether the same bursts are now far likelier."""
    if len(new.fit.start) != len(old.fit.start):
        return False
    tiny = np.finfo(np.float32).tiny
    fall = np.log((old.fit.noise + tiny) / (new.fit.noise + tiny))
    return bool(fall.sum() * len(old.is_data) * len(link.used_carriers) > _PROOF)


def _mend_gating(rest: ComplexArray, fits: Sequence[ToneFit], bursts: Symbols) -> bool:
    """In each burst, choose between each tone's fit, no tone and a steady one.

    Under an unknown burst, the first pass cannot tell whether a weak tone goes on. A wrong guess
    puts a tone into the relay's training, and so spoils the estimates of both hops. Returns whether
    anything changed.
    """
    changed, errors, whole = False, bursts.y - bursts.signal, (-2, -1)
    for fit in fits:
        wave = fit.samples[bursts.times]
        seen = errors + wave * bursts.back
        steady = fit.power**0.5 * phasor(2 * np.pi * (fit.frequency * bursts.times % 1))
        match = np.sum(seen * np.conj(steady * bursts.back) / bursts.noise, whole, keepdims=True)
        choices = np.stack([wave, 0 * wave, steady * phasor(np.angle(match))])
        misfit = np.sum(np.abs(seen - choices * bursts.back) ** 2 / bursts.noise, whole)
        misfit[0] -= _PROOF
        best = misfit.argmin(axis=0)
        for burst in np.flatnonzero(best):
            times, new = bursts.times[burst], choices[best[burst], burst]
            rest[times] += wave[burst] - new
            errors[burst] = seen[burst] - new * bursts.back[burst]
            fit.samples[times], fit.present[times], changed = new, best[burst] - 1, True
    return changed


def _remove_skirts(
    rest: ComplexArray, fits: Sequence[ToneFit], detected: Detected, link: Link
) -> None:
    least = _WORTH_FOLLOWING * np.median(detected.fit.noise)
    places = detected.fit.start[:, None] + link.symbol_starts[1 : len(detected.is_data)]
    if not (strong := [fit for fit in fits if fit.power * fit.present[places].mean() > least]):
        return
    symbols = rebuild(rest, link, detected)
    y = symbols.y
    for fit in sorted(strong, key=lambda fit: -fit.power):
        left = skirts(symbols, y, fit, link)
        rest[symbols.times] -= left
        y = y - left * symbols.back
