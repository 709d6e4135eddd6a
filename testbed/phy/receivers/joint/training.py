"""Receiver `joint`'s estimate of both hops from a training pair: one, or a capture's worth."""

from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from testbed.phy.arrays import ComplexArray, IntArray
from testbed.phy.receivers.joint._faded_training import average_over_cfo
from testbed.phy.receivers.joint.forms import FAST, PLAIN, Form
from testbed.phy.receivers.joint.shared import training as const
from testbed.phy.receivers.joint.shared.tracker import TAP_MARGIN
from testbed.phy.receivers.joint.shared.training import PairModels, Responses
from testbed.phy.receivers.reception import Fit, Hops
from testbed.phy.theory.matrices import ramp, training_matrix
from testbed.phy.theory.metrics import carrier_power
from testbed.phy.theory.model import Estimate, Model
from testbed.phy.waveform.link import Link


def _search_cfo(y: ComplexArray, s: ComplexArray, taps: int) -> float:
    """The CFO, within ±N/4 spacings, at which `taps` taps explain most of `y`."""
    n = len(y)
    rows = _orthonormal_rows(np.asarray(s, np.complex128).tobytes(), min(taps, n // 2))
    spectra = np.fft.fft(rows * y, 2 * n)
    # The power on the fine grid is the transform of the lags, which a coarse one holds in full.
    lags = np.fft.ihfft(np.sum(spectra.real**2 + spectra.imag**2, axis=0))
    left = 1 + const.CFO_MISFIT_FLOOR - np.fft.hfft(lags, const.CFO_GRID * n) / np.vdot(y, y).real
    cfo = np.fft.fftfreq(const.CFO_GRID * n, 1 / n)
    penalty = 1 + const.LARGE_CFO_PENALTY * (np.abs(cfo) > const.LARGE_CFO)
    cost = np.where(np.abs(cfo) <= n / 4, left * penalty, np.inf)
    return float(cfo[np.argmin(cost)])


@lru_cache(maxsize=8)
def _orthonormal_rows(s: bytes, taps: int) -> ComplexArray:
    """Qᴴ, where Q spans all that the taps can make of the training symbol."""
    return np.asarray(np.linalg.qr(training_matrix(np.frombuffer(s, complex), taps))[0].conj().T)


def estimate_joint(
    y_source: ComplexArray,
    y_relay: ComplexArray,
    s_source: ComplexArray,
    s_relay: ComplexArray,
    model: Model,
    form: Form = FAST,
) -> Estimate:
    """The maximum a posteriori estimate from one checked training pair."""
    n = len(y_source)
    cfo = _search_cfo(y_source, s_source, model.taps), _search_cfo(y_relay, s_relay, model.g_taps)
    # Scaled so that both hops have about unit power, the relay's samples too.
    unit = np.linalg.norm(y_relay) / np.sqrt(n)
    g_size = np.linalg.norm(y_relay) / np.linalg.norm(s_relay)
    c_size = np.linalg.norm(y_source) / np.linalg.norm(s_source)
    models = PairModels(
        h_taps=np.array([model.h_taps]),
        g_taps=np.array([model.g_taps]),
        relay_noise=np.array([model.relay_noise * (model.gain * g_size / unit) ** 2]),
        noise=np.array([model.noise / unit**2]),
        phase_noise=np.array([model.phase_noise]),
        shift=np.array([model.shift]),
        source_delay=np.zeros(1, np.int64),
        relay_delay=np.zeros(1, np.int64),
        scale=np.array([1 / unit]),
        source_size=np.ones(1),
        tails=np.zeros((1, 4)),
    )
    source, relay = (
        y * np.exp(-1j * ramp(f, n)) for y, f in zip((y_source, y_relay), cfo, strict=True)
    )
    known = s_source * (c_size / unit), s_relay * (g_size / unit)
    pairs = form.fit_pairs(
        (source[None], relay[None]), known, models, max(model.h_taps, model.g_taps)
    )
    phase, relay_phase = (
        pairs.source_phase[0] + ramp(cfo[0], n),
        pairs.relay_phase[0] + ramp(cfo[1], n),
    )
    return Estimate(
        h=pairs.h[0, : model.h_taps] * (c_size / g_size / model.gain),
        g=pairs.g[0, : model.g_taps] * g_size,
        phase=phase,
        relay_phase=relay_phase,
        cfo=float(phase[-1] - phase[0]) * n / (2 * np.pi * (n - 1)),
        relay_cfo=float(relay_phase[-1] - relay_phase[0]) * n / (2 * np.pi * (n - 1)),
        iterations=int(pairs.steps[0]),
    )


estimate_joint_numpy = partial(estimate_joint, form=PLAIN)


def estimate_hops(
    link: Link, packets: Fit, bursts: Fit, packet: IntArray, burst: IntArray, form: Form = FAST
) -> Hops:
    """Both hops for each row of `packets` and the same row of `bursts`.

    The whole packet and burst choose the taps and give the noise levels. The estimate itself
    rests on the two training symbols alone, since that is what the bound is for.
    """
    count, n = packets.channel.shape
    used = np.zeros(n, bool)
    used[link.used_carriers] = True
    chosen = min(link.cp + TAP_MARGIN, len(link.used_carriers) // 2)
    taps = max(chosen, link.h_taps or 0, link.g_taps or 0)
    # One unit for both symbols, since they share the destination's noise. h takes up the rest.
    powers = (carrier_power(fit.channel, len(link.used_carriers)) for fit in (bursts, packets))
    unit, c_size = (np.sqrt(power)[:, None] for power in powers)
    noise = np.minimum(bursts.noise, packets.noise)
    unchosen = np.zeros((4, count), np.int64)
    models = PairModels(
        h_taps=unchosen[0],
        g_taps=unchosen[1],
        relay_noise=np.zeros(count),
        noise=noise / unit[:, 0] ** 2,
        phase_noise=packets.phase_noise,
        shift=packets.cfo - bursts.cfo,
        source_delay=unchosen[2],
        relay_delay=unchosen[3],
        scale=1 / unit[:, 0],
        source_size=c_size[:, 0] / unit[:, 0],
        tails=np.zeros((count, 4)),
    )
    price = (
        1 + const.PHASE_NOISE_PRICE * c_size * np.sqrt(packets.phase_noise / packets.noise)[:, None]
    )
    # Tap 0 of h ⋆ g comes earlier than any path, by both hops' precursors together.
    early = int(min(3 * TAP_MARGIN, n - link.cp - 1 - TAP_MARGIN))
    responses = Responses(
        packets.channel,
        bursts.channel,
        packets.carrier_noise,
        price,
        used,
        edge=link.occupied_fraction * n / 2 + 0.5,
        first_tap=-early,
        delays=early + int(link.cp) + 1 + TAP_MARGIN,
        most_taps=int(chosen),
        h_taps=int(link.h_taps or 0),
        g_taps=int(link.g_taps or 0),
        taper=const.TAPER,
    )
    models = form.select_taps(responses, models)
    if link.g_taps is None:
        # The forwarded signal reaches past the band that the burst shows. Further taps at both
        # ends leave g free there, where a wrong extrapolation would otherwise bend h.
        room = (taps - models.g_taps) // 2
        extra = np.minimum(np.rint(np.abs(models.shift) / 2), room).astype(np.int64)
        models = replace(
            models,
            g_taps=models.g_taps + 2 * extra,
            source_delay=models.source_delay - extra,
            relay_delay=models.relay_delay - extra,
        )
    known = link.source_training, link.relay_training
    pairs = form.fit_pairs((packets.training, bursts.training), known, models, taps)
    energy = len(link.used_carriers) * c_size[:, 0] ** 2 / packets.noise
    if len(faded := np.flatnonzero(energy < const.FADED_ENERGY)):
        average_over_cfo(packets.training, link.source_training, models, pairs, faded)
    return Hops(
        packet=packet,
        burst=burst,
        h=pairs.h * (c_size / unit),
        g=pairs.g * unit,
        h_taps=models.h_taps,
        g_taps=models.g_taps,
        source_delay=models.source_delay,
        relay_delay=models.relay_delay,
        shift=models.shift,
        phase=pairs.source_phase + ramp(packets.cfo, n),
        relay_noise=models.relay_noise,
        noise=noise,
        phase_noise=packets.phase_noise,
    )
