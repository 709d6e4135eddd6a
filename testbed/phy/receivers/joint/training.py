"""Receiver `joint`'s estimate of both hops from a training pair: one, or a capture's worth."""

import numpy as np

from testbed.phy._simd.buffers import new_arena
from testbed.phy.arrays import ComplexArray, IntArray, RealArray
from testbed.phy.receivers.joint.kernels import hops as columns
from testbed.phy.receivers.joint.kernels.hops import Pairs, estimate_pairs
from testbed.phy.receivers.joint.kernels.order import Responses, choose_orders
from testbed.phy.receivers.joint.tracking import TAP_MARGIN
from testbed.phy.receivers.reception import Fit, Hops
from testbed.phy.theory.matrices import ramp
from testbed.phy.theory.metrics import carrier_power
from testbed.phy.theory.model import Estimate, Model
from testbed.phy.threads import in_parallel
from testbed.phy.waveform.link import Link

_PAIRS_A_THREAD = 32
_CFO_STEPS = 16  # a subcarrier spacing, in the first search


def _solve(
    y: tuple[ComplexArray, ComplexArray],
    s: tuple[ComplexArray, ComplexArray],
    settings: RealArray,
    taps: int,
) -> Pairs:
    """Run the kernel on the source's and the relay's symbols `y`, each [pairs, N]."""
    count, n = y[0].shape
    y_source, y_relay, s_source, s_relay = (np.require(x, complex, ["C", "W"]) for x in (*y, *s))
    h, g = np.empty((2, count, taps), complex)
    source_phase, relay_phase = np.empty((2, count, n))
    pairs = Pairs(
        y_source, y_relay, s_source, s_relay, np.ones(n), settings, h, g, source_phase, relay_phase
    )

    def work(first: int, last: int) -> None:
        estimate_pairs(new_arena(32 * n + 8 * taps**2), pairs, first, last)

    in_parallel(work, count, _PAIRS_A_THREAD)
    return pairs


def _search_cfo(y: ComplexArray, s: ComplexArray, taps: int) -> float:
    """The CFO, within ±N/4 spacings, at which `taps` taps explain most of `y`.

    What is left counts a little more the larger the CFO, since with some trainings (chirps) a
    whole spacing is the same as a delay.
    """
    n = len(y)
    basis = np.stack([np.roll(np.fft.ifft(s), tap) for tap in range(min(taps, n // 2))], axis=1)
    spectra = np.fft.fft(np.linalg.qr(basis)[0].conj().T * y, _CFO_STEPS * n)
    cfo = np.fft.fftfreq(_CFO_STEPS * n, 1 / n)
    left = 1.02 - np.sum(np.abs(spectra) ** 2, axis=0) / np.vdot(y, y).real
    cost = np.where(np.abs(cfo) <= n / 4, left * (1 + 0.4 * (np.abs(cfo) > 0.6)), np.inf)
    return float(cfo[np.argmin(cost)])


def estimate_joint(
    y_source: ComplexArray,
    y_relay: ComplexArray,
    s_source: ComplexArray,
    s_relay: ComplexArray,
    model: Model,
) -> Estimate:
    """The maximum a posteriori estimate from one checked training pair."""
    n = len(y_source)
    cfo = _search_cfo(y_source, s_source, model.taps), _search_cfo(y_relay, s_relay, model.g_taps)
    # Scaled so that both hops have about unit power, the relay's samples too.
    unit = np.linalg.norm(y_relay) / np.sqrt(n)
    g_size = np.linalg.norm(y_relay) / np.linalg.norm(s_relay)
    c_size = np.linalg.norm(y_source) / np.linalg.norm(s_source)
    settings = np.zeros((1, columns.SETTINGS))
    settings[0, [columns.H_TAPS, columns.G_TAPS, columns.SHIFT]] = (
        model.h_taps,
        model.g_taps,
        model.shift,
    )
    settings[0, columns.RELAY_NOISE] = model.relay_noise * (model.gain * g_size / unit) ** 2
    settings[0, columns.NOISE] = model.noise / unit**2
    settings[0, [columns.PHASE_NOISE, columns.SCALE, columns.SOURCE_SIZE]] = (
        model.phase_noise,
        1 / unit,
        1,
    )
    source, relay = (
        y * np.exp(-1j * ramp(f, n)) for y, f in zip((y_source, y_relay), cfo, strict=True)
    )
    known = s_source * (c_size / unit), s_relay * (g_size / unit)
    pairs = _solve((source[None], relay[None]), known, settings, max(model.h_taps, model.g_taps))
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
        iterations=int(settings[0, columns.STEPS]),
    )


def estimate_hops(link: Link, packets: Fit, bursts: Fit, packet: IntArray, burst: IntArray) -> Hops:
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
    settings = np.zeros((count, columns.SETTINGS))
    settings[:, columns.NOISE] = noise / unit[:, 0] ** 2
    settings[:, columns.SCALE] = 1 / unit[:, 0]
    settings[:, columns.SOURCE_SIZE] = c_size[:, 0] / unit[:, 0]
    settings[:, columns.PHASE_NOISE] = packets.phase_noise
    settings[:, columns.SHIFT] = packets.cfo - bursts.cfo
    # Phase noise adds to a tap's error once it rises above the noise.
    price = 1 + 0.5 * c_size * np.sqrt(packets.phase_noise / packets.noise)[:, None]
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
    )

    def choose(first: int, last: int) -> None:
        choose_orders(new_arena(16 * n + 2 * taps**2), responses, settings, first, last)

    in_parallel(choose, count, _PAIRS_A_THREAD)
    if link.g_taps is None:
        # The forwarded signal reaches past the band that the burst shows. Further taps at both
        # ends leave g free there, where a wrong extrapolation would otherwise bend h.
        room = (taps - settings[:, columns.G_TAPS]) // 2
        extra = np.minimum(np.rint(np.abs(settings[:, columns.SHIFT]) / 2), room)
        settings[:, columns.G_TAPS] += 2 * extra
        settings[:, [columns.SOURCE_DELAY, columns.RELAY_DELAY]] -= extra[:, None]
    known = link.source_training, link.relay_training
    pairs = _solve((packets.training, bursts.training), known, settings, taps)
    lengths = [columns.H_TAPS, columns.G_TAPS, columns.SOURCE_DELAY, columns.RELAY_DELAY]
    h_taps, g_taps, source_delay, relay_delay = settings.T[lengths].astype(np.int64)
    return Hops(
        packet=packet,
        burst=burst,
        h=pairs.h * (c_size / unit),
        g=pairs.g * unit,
        h_taps=h_taps,
        g_taps=g_taps,
        source_delay=source_delay,
        relay_delay=relay_delay,
        shift=settings[:, columns.SHIFT],
        phase=pairs.source_phase + ramp(packets.cfo, n),
        relay_noise=settings[:, columns.RELAY_NOISE],
        noise=noise,
        phase_noise=packets.phase_noise,
    )
