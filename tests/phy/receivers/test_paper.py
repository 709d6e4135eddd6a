"""The paper's receiver and the baselines, on the paper's channel with exact timing."""

from dataclasses import astuple, replace

import numpy as np
import pytest

from testbed import phy
from testbed.errors import InputError
from testbed.phy._simd import jit
from testbed.phy.receivers.paper import _compile, genie, receive_packet
from testbed.phy.receivers.paper.estimator import algorithm_1
from testbed.phy.receivers.reception import PacketSamples
from testbed.phy.theory.matrices import phase_basis, wiener_covariance
from tests.phy.receivers import dense_paper

PAPER = phy.Link.preset("paper", data_symbols=4)


def training(model, snr_db, rng, link=PAPER):
    channel = phy.Channel.draw(model, rng)
    s = 10 ** (snr_db / 20) * np.array([link.source_training, link.relay_training])
    pair = channel.train(*s, rng)
    return channel, pair, (pair.y_source, pair.y_relay, *s, model)


def excess_db(model, snr_db, method, trials, link=PAPER):
    rng, ratios = np.random.default_rng(0), []
    for _ in range(trials):
        channel, pair, inputs = training(model, snr_db, rng, link)
        errors = phy.squared_errors(phy.estimate(*inputs, method), channel.h, channel.g, pair.phase)
        bound = phy.hcrlb(channel.h, channel.g, *inputs[2:])
        ratios.append(np.divide(astuple(errors), astuple(bound)))
    return 10 * np.log10(np.mean(ratios, axis=0))


def packet(link, model, snr_db, seed):
    """A packet as the receivers take it, its bits, and the genie's symbols."""
    rng = np.random.default_rng(seed)
    level, channel = 10 ** (snr_db / 20), phy.Channel.draw(model, rng)
    sent = phy.transmit(link, 1, seed)
    arrival = channel.carry(level * sent.source, level * sent.relay, link.carriers, rng)
    pair, (y_data, phase) = arrival.training_pair(link), arrival.data(link)
    samples = PacketSamples(
        pair.y_source / level,
        pair.y_relay / level,
        link.source_training,
        link.relay_training,
        y_data / level,
        link.symbol_starts[-link.data_symbols :] - link.training_start,
        np.ones(link.carriers),
        replace(model, noise=model.noise / level**2, relay_noise=model.relay_noise / level**2),
    )
    taps = level * model.combined(channel.h, channel.g, link.carriers)
    return samples, sent.bits[0], genie(y_data, phase, taps, link)


def test_algorithm_1_reaches_the_tight_bound_at_medium_snr():
    model = phy.Model(4, 7, relay_noise=3.0, noise=0.5, gain=0.8, shift=0.7)
    assert excess_db(model, 20, "paper", 60) == pytest.approx([0, 0, 0], abs=1.5)


def test_algorithm_1_beats_ignoring_strong_phase_noise():
    model = phy.Model(phase_noise=1e-3)
    paper, ignored = (excess_db(model, 30, name, 15) for name in ("paper", "conventional"))
    assert (ignored - paper > [2, 3, 5]).all()


def test_ignoring_phase_noise_is_efficient_when_there_is_none_even_with_empty_carriers():
    excess = excess_db(phy.Model(phase_noise=0.0), 30, "conventional", 80, phy.Link.preset("radio"))
    assert excess == pytest.approx([0, 0, 0], abs=1.5)


def test_algorithm_1_lowers_15_until_it_settles():
    *_, inputs = training(phy.Model(phase_noise=1e-3), 25, np.random.default_rng(1))
    y_source, y_relay, s_source, s_relay, _ = inputs

    def equation_15(fit):
        turn = np.diag(np.exp(1j * fit.phase))
        mixing = turn @ [np.r_[np.zeros(i), fit.g[::-1], np.zeros(63 - i)] for i in range(64)]
        sigma = mixing @ mixing.conj().T + np.eye(64)
        c, g = np.fft.fft(np.convolve(fit.h, fit.g), 64), np.fft.fft(fit.g, 64)
        source = y_source - turn @ np.fft.ifft(s_source * c, norm="ortho")
        relay = y_relay - np.exp(1j * fit.relay_phase) * np.fft.ifft(s_relay * g, norm="ortho")
        steps = np.diff(fit.phase - 2 * np.pi * fit.cfo * np.arange(64) / 64, prepend=0)
        misfit = np.vdot(source, np.linalg.solve(sigma, source)) + np.vdot(relay, relay)
        return np.linalg.slogdet(sigma)[1] + misfit.real + steps @ steps / 2e-3

    iterates = list(dense_paper.algorithm_1(*inputs))
    objective = [equation_15(iterate.estimate) for iterate in iterates]
    assert algorithm_1(*inputs)[1] == pytest.approx(objective)
    assert objective[-1] < objective[1] < objective[0]
    assert abs(objective[-1] - objective[-2]) <= 0.01


def test_relay_hop_estimate_is_12_and_13_as_printed():
    model, n = phy.Model(noise=0.7, phase_noise=1e-3), np.arange(64)
    *_, inputs = training(model, 20, np.random.default_rng(2))
    _, y, _, s, _ = inputs
    dft = np.fft.fft(np.eye(64), norm="ortho")
    a = np.diag(y).conj().T @ dft.conj().T @ np.diag(s) @ dft[:, 6:]
    basis, weight = phase_basis(64, 32, 1e-3), model.noise * 100 / 2

    def gram(cfo):
        turned = np.diag(np.exp(2j * np.pi * cfo * n / 64)) @ a
        return turned @ turned.conj().T

    def cost(cfo):
        k = gram(cfo)
        middle = np.linalg.inv(k.real + weight * np.linalg.inv(wiener_covariance(64, 1e-3)))
        return k.real.sum() - (k.imag.T @ middle @ k.imag).sum()

    fit = phy.estimate(*inputs, "paper")
    cfo, phase = fit.relay_cfo, fit.relay_phase
    assert cost(cfo) < min(cost(cfo + step) for step in (-0.3, -1e-3, 1e-3, 0.3))
    k = gram(cfo)
    normal = basis.T @ k.real @ basis + weight * np.eye(32)
    theta = basis @ np.linalg.inv(normal) @ basis.T @ k.imag @ np.ones(64)
    assert phase == pytest.approx(2 * np.pi * cfo * n / 64 + theta, abs=1e-6)


CASES = {
    "the paper's": ("paper", {}, phy.Model(), 30),
    "a poor signal": ("radio", {"pilots": 2}, phy.Model(phase_noise=1e-3), 5),
    "coloured noise": ("radio", {}, phy.Model(4, 12, 300.0, 0.5, gain=0.8, shift=0.7), 50),
    "white noise": ("paper", {"carriers": 32, "pilots": 8}, phy.Model(3, 1, phase_noise=1e-5), 20),
    "a long g": ("radio", {"carriers": 32}, phy.Model(1, 17), 40),
    "more subcarriers": ("radio", {"carriers": 128}, phy.Model(), 30),
    "strong phase noise": ("radio", {}, phy.Model(phase_noise=1e-2), 45),
    "no phase noise": ("paper", {}, phy.Model(phase_noise=0.0), 30),
    "no burst": ("radio", {}, phy.Model(), 30),
}


@pytest.mark.parametrize("form", ["compiled", "plain"])
@pytest.mark.parametrize("receiver", ["paper", "conventional", "ignore"])
@pytest.mark.parametrize("case", CASES)
def test_estimates_and_data_are_those_of_the_dense_equations(case, receiver, form, monkeypatch):
    monkeypatch.setattr(
        _compile, "fast_or_plain", lambda fast, plain: plain() if form == "plain" else fast()
    )
    preset, settings, model, snr_db = CASES[case]
    link = phy.Link.preset(preset, data_symbols=3, **settings)
    samples = packet(link, model, snr_db, seed=len(case))[0]
    if case == "no burst":
        combined = replace(samples.model, h_taps=11, g_taps=1, relay_noise=0.0)
        samples = replace(samples, y_relay=None, model=combined)
    fast = receive_packet(receiver, samples, link)
    dense = getattr(dense_paper, receiver)(samples, link)
    for name, value in vars(dense.estimate).items():
        assert getattr(fast.estimate, name) == pytest.approx(value, abs=1e-7), name
    np.testing.assert_allclose(fast.symbols, dense.symbols, rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(fast.variance, dense.variance, rtol=1e-6)


@pytest.mark.parametrize("receiver", ["paper", "conventional"])
def test_a_packet_of_another_link_is_refused(receiver):
    samples = packet(PAPER, phy.Model(), 30, seed=0)[0]
    with pytest.raises(InputError, match=r"y_data has shape \(4, 64\), but this link needs \(5, "):
        receive_packet(receiver, samples, replace(PAPER, data_symbols=5))


def test_a_warm_up_of_a_baseline_leaves_nothing_of_the_paper_to_compile(monkeypatch):
    phy.warm_up("ignore")
    assert all(_compile._dispatcher(function).overloads for function in _compile._entry_points)
    assert phy.is_compiled("paper")
    monkeypatch.setattr(jit, "has_code", lambda dispatcher: dispatcher in jit._ENTRY_POINTS)
    assert [phy.is_compiled(name) for name in ("joint", "paper", "ignore")] == [True, False, False]


def test_silent_data_symbols_give_finite_answers():
    samples = packet(PAPER, phy.Model(), 30, seed=0)[0]
    silent = replace(samples, y_data=np.zeros_like(samples.y_data))
    assert np.isfinite(receive_packet("paper", silent, PAPER).symbols).all()


def test_the_full_basis_is_a_square_root_of_the_wiener_covariance():
    basis, steps = phase_basis(16, 32, 1e-3), np.tril(np.ones((16, 16)))
    assert basis @ basis.T == pytest.approx(1e-3 * steps @ steps.T)
    assert (np.diff(np.linalg.norm(basis, axis=0)) < 0).all()


def test_detectors_rank_as_their_phase_tracking_does():
    errors = dict.fromkeys(["genie", "paper", "conventional", "ignore"], 0)
    for seed in range(20):
        samples, bits, ideal = packet(PAPER, phy.Model(phase_noise=2e-3), 30, seed)
        for name in errors:
            symbols = ideal if name == "genie" else receive_packet(name, samples, PAPER).symbols
            errors[name] += np.count_nonzero(PAPER.modulation.decide(symbols.ravel()) != bits)
    assert errors["genie"] <= errors["paper"] < 0.7 * errors["conventional"]
    assert errors["conventional"] < 0.1 * errors["ignore"]


@pytest.mark.parametrize("receiver", ["paper", "conventional", "ignore"])
@pytest.mark.parametrize("burst", [True, False])
@pytest.mark.parametrize(
    "settings", [{"pilots": 1}, {"carriers": 32, "pilots": 2}, {"constellation": "64qam"}]
)
def test_empty_carriers_few_pilots_and_a_delay_give_no_error_when_clean(receiver, burst, settings):
    link = phy.Link.preset("radio", data_symbols=2, **settings)
    samples, bits, _ = packet(link, phy.Model(phase_noise=1e-10), 80, seed=3)
    delay = np.exp(-2j * np.pi * 2 * np.arange(link.carriers) / link.carriers)
    samples = replace(
        samples,
        y_source=np.roll(samples.y_source, 2),
        y_data=np.roll(samples.y_data, 2, axis=1),
        s_source=samples.s_source * delay,
        delay=delay,
    )
    # A cyclic shift would break the CFO ramp, so only the signal beneath it is delayed.
    cfo = phy.Channel.draw(phy.Model(), np.random.default_rng(3)).cfo
    mend = np.exp(-2j * np.pi * cfo * (np.arange(link.carriers) < 2))
    samples = replace(samples, y_source=samples.y_source * mend, y_data=samples.y_data * mend)
    if not burst:
        combined = replace(samples.model, h_taps=11, g_taps=1, relay_noise=0.0)
        samples = replace(samples, y_relay=None, model=combined)
    answer = receive_packet(receiver, samples, link)
    assert np.array_equal(link.modulation.decide(answer.symbols.ravel()), bits)


def test_the_stated_variance_is_the_noise_on_the_equalised_symbols():
    link = phy.Link.preset("paper", data_symbols=200)
    samples, bits, _ = packet(link, phy.Model(relay_noise=4.0, phase_noise=0.0), 40, seed=4)
    answer = receive_packet("conventional", samples, link)
    scatter = np.abs(answer.symbols - link.modulation.map(bits).reshape(200, -1)) ** 2
    assert 0.9 < np.median(scatter.mean(axis=0) / answer.variance) < 1.5


@pytest.mark.parametrize(
    ("position", "value", "message"),
    [
        (0, np.ones(80), "y_source has 80 values, but 64"),
        (0, np.zeros(64), "y_source is all zeros"),
        (1, np.full(64, np.nan), "y_relay holds NaN"),
        (2, np.ones((2, 64)), "s_source has shape"),
        (3, np.eye(64)[0], "s_relay uses 1 subcarriers"),
        (4, phy.Model(40, 40), "79 taps"),
        (5, "genie", "method is 'genie'"),
    ],
)
def test_bad_input_is_named(position, value, message):
    inputs = [*training(phy.Model(), 20, np.random.default_rng(0))[2], "paper"]
    inputs[position] = value
    with pytest.raises(InputError, match=message):
        phy.estimate(*inputs)


@pytest.mark.parametrize(
    "settings",
    [{"h_taps": 0}, {"g_taps": 2.5}, {"noise": 0}, {"phase_noise": -1}, {"gain": np.nan}],
)
def test_a_bad_model_is_refused(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        phy.Model(**settings)
