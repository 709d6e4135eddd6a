"""The stages and their parts against slow, dense statements of what they compute."""

import numba
import numpy as np
import pytest
from scipy import optimize

from benchmarks.two_hops import gaussian
from testbed import phy
from testbed.phy._simd import lanes, maths
from testbed.phy._simd.buffers import allocate, load_rows, new_arena, store_columns, store_rows
from testbed.phy.receivers.front_end import as_samples
from testbed.phy.receivers.joint import sync
from testbed.phy.receivers.joint.definition.smoothing import smooth_phase
from testbed.phy.receivers.joint.forms import FAST, PLAIN
from testbed.phy.receivers.joint.kernels import solvers
from testbed.phy.receivers.joint.kernels.decisions import soft_level
from testbed.phy.receivers.joint.kernels.fft import fft, ifft, new_plan
from testbed.phy.receivers.joint.kernels.windows import gather
from testbed.phy.receivers.joint.shared.training import G_TAIL_PRIOR, PairModels, Responses
from testbed.phy.waveform.packet import modulate

FFT, IFFT, POLAR, SOLVE, SMOOTH, SOFT = range(6)
both_forms = pytest.mark.parametrize("form", [FAST, PLAIN], ids=["kernels", "definition"])
both_receivers = pytest.mark.parametrize("receiver", ["joint", "joint-numpy"])


@numba.njit(error_model="numpy")
def _apply(which, arena, x, y, steps, out):
    n, zero = x.shape[1], lanes.single(0j)
    a, b = allocate(arena, n, zero), allocate(arena, y.shape[1], zero)
    reals, plan = allocate(arena, 3 * n, zero.real), new_plan(arena, n, zero)
    load_rows(a, x, 0, 8)
    load_rows(b, y, 0, 8)
    if which == FFT:
        fft(plan, a, a)
    elif which == IFFT:
        ifft(plan, a, a)
    elif which == SOLVE:
        solvers.cholesky(b, n)
        solvers.solve(b, n, a)
    elif which == SMOOTH:
        for i in range(n):
            reals[i], reals[n + i] = a[i].real, a[i].imag
        last = solvers.smooth_wiener(reals, reals + n, steps, b[0].real, reals + 2 * n, n)
        for i in range(n):
            a[i] = lanes.complex_of(reals[n + i], last)
    for i in range(n):
        if which == POLAR:
            a[i] = lanes.complex_of(maths.angle(a[i]), maths.turn(a[i].real * 5.0).imag)
        elif which == SOFT:
            d = lanes.single(1.0)
            mean, variance = soft_level(a[i].real, d, 3.0 * d, d / b[0].real, 0.0 * d, 0.0 * d)
            a[i] = lanes.complex_of(mean, variance)
    store_rows(a, out, 0, 8)


def apply(which, x, y=0.0, steps=(1.0,)):
    x, y = np.array(x, np.complex64), np.array(y + np.zeros((8, 1)), np.complex64)
    out = np.empty_like(x)
    _apply(which, new_arena(10_000), x, y, np.array(steps, np.float32), out)
    return out


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("n", [8, 32, 48, 64, 128, 1024])
def test_fft(rng, n):
    x = gaussian(rng, 8, n)
    assert apply(FFT, x) == pytest.approx(np.fft.fft(x, norm="ortho"), abs=1e-5)
    assert apply(IFFT, x) == pytest.approx(np.fft.ifft(x, norm="ortho"), abs=1e-5)


def test_angle_and_turn(rng):
    x = gaussian(rng, 8, 200)
    assert apply(POLAR, x) == pytest.approx(np.angle(x) + 1j * np.sin(5 * x.real), abs=5e-6)


def test_cholesky(rng):
    a, x = gaussian(rng, 8, 30, 12), gaussian(rng, 8, 12)
    gram = a.conj().transpose(0, 2, 1) @ a
    expected = np.linalg.solve(gram, x[..., None])[..., 0]
    assert apply(SOLVE, x, gram.reshape(8, -1)) == pytest.approx(expected, abs=1e-5)


def test_wiener_smoother(rng):
    weight, x, steps = (
        rng.uniform(0, 50, (8, 40)),
        rng.normal(size=(8, 40)),
        rng.integers(1, 18, 40),
    )
    steps[-1] = 0
    got = apply(SMOOTH, weight + 1j * x, 1e-2, steps)
    difference = np.diff(np.eye(40), axis=0)
    prior = difference.T @ np.diag(1 / (1e-2 * steps[:-1])) @ difference
    for lane in range(8):
        covariance = np.linalg.inv(np.diag(weight[lane]) + prior)
        assert got[lane] == pytest.approx(covariance @ x[lane] + 1j * covariance[-1, -1], abs=1e-5)
        mean, variance = smooth_phase(weight[lane], x[lane], 1e-2 * steps[:-1])
        assert mean == pytest.approx(covariance @ x[lane])
        assert variance == pytest.approx(np.diag(covariance))


def test_soft_decisions(rng):
    x, levels, noise = rng.uniform(-4, 4, (8, 100)), np.array([-3, -1, 1, 3]), 0.3
    likelihood = np.exp(-((x[..., None] - levels) ** 2) / (2 * noise))
    posterior = likelihood / likelihood.sum(axis=-1, keepdims=True)
    mean, got = posterior @ levels, apply(SOFT, x, noise)
    assert got.real == pytest.approx(mean, abs=0.03)
    assert got.imag == pytest.approx(posterior @ levels**2 - mean**2, abs=0.05)


@numba.njit(error_model="numpy")
def _cut_and_store(arena, samples, starts, count, rows, reals):
    window, gain = allocate(arena, count, lanes.single(0j)), allocate(arena, 1, lanes.single(2.0))
    parts = allocate(arena, count, lanes.single(0.0))
    gather(samples, starts, 3, count, gain, window)
    for i in range(count):
        parts[i] = window[i].imag
    store_columns(window, rows, 1, 7, (2, 2 + count), arena[1:9])
    store_columns(parts, reals, 1, 7, (2, 2 + count), arena[1:9])


@pytest.mark.parametrize("count", [1, 6, 7, 16])
@pytest.mark.parametrize("first", [0, -5, 92])
def test_windows_go_into_lanes_and_out_again(rng, count, first):
    x, starts = gaussian(rng, 100).astype(np.complex64), np.array([first, 9, 50, 7, 1, 30, 30, 30])
    rows, reals = np.zeros((8, 20), np.complex64), np.zeros((8, 20), np.float32)
    _cut_and_store(new_arena(100), x, starts, count, rows, reals)
    expected = np.zeros_like(rows)
    expected[1:7, 2 : 2 + count] = 2 * np.pad(x, 20)[starts[:6, None] + 23 + np.arange(count)]
    assert np.array_equal(rows, expected)
    assert np.array_equal(reals, expected.imag)


@pytest.mark.parametrize("count", [5, 150, 1100])
@both_forms
def test_repetition_and_its_peaks(rng, count, form):
    x = as_samples(gaussian(rng, 16 * (count + 9)) + 3)
    metric, product = form.repetition(x, 16, 8)
    a, b = (
        x.astype(complex)[16 * np.arange(count)[:, None] + lag + np.arange(128)] for lag in (0, 32)
    )
    a, b = a - a.mean(axis=1, keepdims=True), b - b.mean(axis=1, keepdims=True)
    assert product == pytest.approx(np.sum(b * a.conj(), axis=1))
    assert metric == pytest.approx(np.abs(product) ** 2 / (128**2 * a.var(axis=1) * b.var(axis=1)))
    found = form.peaks(metric, 0.005, 8)
    best = [i for i in range(count) if metric[i] == metric[max(i - 8, 0) : i + 9].max() > 0.005]
    assert found.tolist() == best != []


@both_forms
def test_identify_gives_the_sender_cfo_timing_and_number(rng, form):
    link = phy.Link()
    sent, time = phy.transmit(link, 1, first=1_234_567), np.arange(link.packet_samples)
    y = sent.source * np.exp(2j * np.pi * 7.3 * time / 64)
    y = y + sent.relay * np.exp(-2j * np.pi * 4.6 * time / 64)
    y = np.r_[np.zeros(777), y] + 0.01 * gaussian(rng, 777 + len(y))
    found = sync.find_preambles(as_samples(y), link, 0, len(y), form)
    real = found.is_burst | found.is_source
    assert found.index[real].tolist() == [1_234_567, -1]
    assert found.cfo[real] == pytest.approx([7.3, -4.6], abs=0.01)
    centred = 777 - link.cp // 2
    assert found.start[real] == pytest.approx([centred, centred + link.burst_start], abs=1)


@pytest.mark.parametrize("name", ["bpsk", "qpsk", "16qam", "64qam"])
@both_receivers
def test_likelihood_ratios(rng, name, receiver):
    link = phy.Link(constellation=name)
    source = phy.transmit(link, 1).source
    got = phy.receive(source + 0.03 * gaussian(rng, len(source)), link, receiver)
    variance = (got.packets.carrier_noise / (np.abs(got.packets.channel) ** 2 + 1e-30))[0]
    expected = link.modulation.llr(got.symbols[0], variance[link.data_carriers]).ravel()
    assert np.abs(got.llr[0] - expected).max() < 0.02 * np.abs(expected).max()


def test_the_tracker_settles_on_the_dense_map_phase(rng):
    grid = np.exp(0.5j * np.pi * rng.integers(0, 4, (6, 64)))
    x = np.convolve(modulate(grid, 16), [0, 0, 0.8, 0.5j, 0.3])[:480]
    y = x * np.exp(1j * np.cumsum(0.02 * rng.standard_normal(480) + 0.01)) + 0.03 * gaussian(
        rng, 480
    )
    got = phy.track(y, grid)

    times = (80 * np.arange(6)[:, None] + 16 + np.arange(64)).ravel()
    slope = np.exp(
        2j * np.pi * got.clock_offset_ppm * 1e-6 * np.outer(80 * np.arange(6), np.fft.fftfreq(64))
    )
    mean = np.fft.ifft(got.channel * grid * slope, norm="ortho").ravel()
    steps = np.diff(np.eye(384), axis=0) / np.sqrt(got.phase_noise * np.diff(times))[:, None]
    z, phase = y[times] * np.exp(-2j * np.pi * got.cfo * times / 64), np.zeros(384)
    for _ in range(20):
        product = z * np.exp(-1j * phase) * mean.conj() * (2 / got.noise)
        gradient = product.imag - steps.T @ steps @ phase
        phase += np.linalg.solve(np.diag(np.abs(product)) + steps.T @ steps, gradient)
    expected = np.fft.fft((z * np.exp(-1j * phase)).reshape(6, 64), norm="ortho") / slope
    assert np.mean(np.abs(got.symbols * got.channel - expected) ** 2) < 0.05 * got.noise


@both_receivers
def test_the_pair_estimate_is_the_dense_map_estimate(rng, receiver):
    model, n = phy.Model(3, 4, relay_noise=2.0, phase_noise=1e-3, gain=0.7, shift=1.5), 32
    s = 30 * np.exp(0.5j * np.pi * rng.integers(0, 4, (2, n)))
    channel = phy.Channel.draw(model, rng)
    pair = channel.train(*s, rng)
    got = phy.estimate(pair.y_source, pair.y_relay, *s, model, receiver)
    rows = np.array(
        [np.convolve(row, model.forwarded(got.g, n), "valid") for row in np.eye(n + 3)]
    ).T
    whiten = np.linalg.inv(np.linalg.cholesky(0.49 * 2 * rows @ rows.conj().T + np.eye(n)))

    def split(p):
        taps = p[:14].copy().view(complex)
        return taps[:3], taps[3:], p[14:].reshape(2, n)

    def residuals(p):
        h, g, phase = split(p)
        means = np.fft.ifft(
            s * [np.fft.fft(model.combined(h, g, n), n), np.fft.fft(g, n)], norm="ortho"
        )
        source, relay = [pair.y_source, pair.y_relay] * np.exp(-1j * phase) - means
        steps = np.diff(phase) - np.diff(phase).mean(axis=1, keepdims=True)
        return np.r_[np.r_[whiten @ source, relay].view(float), steps.ravel() / np.sqrt(2e-3)]

    start = np.r_[np.r_[channel.h, channel.g].view(float), pair.phase, pair.relay_phase]
    h, g, phase = split(optimize.least_squares(residuals, start, method="lm").x)
    gap, bound = phy.squared_errors(got, h, g, phase[0]), phy.hcrlb(h, g, *s, model)
    assert max(gap.h / bound.h, gap.g / bound.g, gap.phase / bound.phase) < 0.1


@both_forms
def test_a_run_of_taps_grows_only_where_it_tapers(form):
    used, one, none = np.ones(64, bool), np.ones(3), np.zeros(3, int)
    # Fitting a tap adds noise of 1e-4, so that one of 0.03 holds nine prices.
    g = np.fft.fft([[0.03, 1, 1, 0], [1, 1, 0.03, 0], [1, 1, 1, 0]], 64)
    blank = (none, none, 0 * one, 64e-4 * one, 0 * one, 0 * one, none, none, one, one)
    noise = np.full((3, 64), 64e-4)
    responses = Responses(g, g, noise, np.ones((3, 1)), used, 33.0, -2, 16, 10, 0, 0, taper=20.0)
    chosen = form.select_taps(responses, PairModels(*map(np.copy, blank), np.zeros((3, 4))))
    assert chosen.relay_delay.tolist() == [-1, 0, 0]
    assert chosen.g_taps.tolist() == [4, 4, 3]
    tail = 1 / (G_TAIL_PRIOR * 1e-4)
    assert chosen.tails[:, 2:] == pytest.approx(np.array([[tail, 0], [0, tail], [0, 0]]), rel=1e-3)


@both_forms
def test_a_tail_tap_is_shrunk_as_wieners_rule_says(form):
    s, one, none = phy.Link.preset("paper").source_training, np.ones(1), np.zeros(1, int)
    h, g = np.array([0.02, 1, 0.02]), np.ones(1)
    y = (np.fft.ifft(s * np.fft.fft(taps, 64), norm="ortho")[None] for taps in (h, g))
    # The noise on each tap is 1e-4, so priors of 1e-4 and 4e-4 keep a half and four fifths of it.
    tails = np.array([[1e4, 0.25e4, 0, 0]])
    fields = (none + 3, none + 1, 0 * one, 64e-4 * one, 0 * one, 0 * one, none, none, one, one)
    fits = form.fit_pairs(tuple(y), (s, s), PairModels(*fields, tails), 3)
    assert np.abs(fits.h[0]) == pytest.approx([0.01, 1, 0.016], rel=0.02)


@both_forms
def test_tap_choice_is_the_best_penalised_least_squares_fit(rng, form):
    used = np.isin(np.arange(64), phy.Link().used_carriers)
    dft = np.exp(-2j * np.pi * np.outer(np.arange(64), np.arange(-2, 14)) / 64)
    g = used * (dft[:, 4:9] @ gaussian(rng, 5, 8)).T / 5**0.5 + 0.03 * gaussian(rng, 8, 64)
    noise, one, zero, none = np.full((8, 64), 3e-3), np.ones(8), np.zeros(8), np.zeros(8, int)
    blank = (none, none, zero, 2e-3 * one, zero, zero, none, none, one, one)
    g = np.ascontiguousarray(g)
    responses = Responses(g, g, noise, np.ones((8, 1)), used, 32.0, -2, 16, 10, 0, 0)
    chosen = form.select_taps(responses, PairModels(*map(np.copy, blank), np.zeros((8, 4))))

    def cost(seen, start, length):
        a = np.r_[dft[used, start : start + length] / 2e-3**0.5, np.eye(length)]
        return (
            np.linalg.lstsq(a, np.r_[seen[used] / 2e-3**0.5, np.zeros(length)], rcond=None)[1][0]
            + length
        )

    windows = [
        (start, length) for start in range(16) for length in range(1, min(10, 16 - start) + 1)
    ]
    for i, seen in enumerate(g):
        start, length = min(windows, key=lambda window: cost(seen, *window))
        assert (chosen.relay_delay[i], chosen.g_taps[i]) == (start - 2, length)
        assert chosen.relay_noise[i] == pytest.approx(
            1e-3 / np.mean(np.abs(seen[used]) ** 2), rel=0.05
        )
