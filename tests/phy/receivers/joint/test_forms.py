"""The kernels against the NumPy definition. Both get the same input at each stage."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.two_hops import capture, gaussian
from testbed import phy
from testbed.phy.receivers.front_end import as_samples
from testbed.phy.receivers.joint import definition, kernels, sync, tracking, training
from testbed.phy.waveform import header

LINK = phy.Link.preset("radio")
FAULTS = {"fractional": True, "shifted": True, "cfo": 3, "ppm": 40, "dc": 0.1, "image": 0.02}
LINKS = {
    "radio": LINK,
    "paper": phy.Link.preset("paper"),
    "small": phy.Link(carriers=32, cp=7, pilots=4, data_symbols=1, constellation="bpsk"),
    "wide": phy.Link(carriers=256, pilots=32, data_symbols=6),
}


def gap(ours, theirs):
    """The distance between two arrays, as a share of the second's size."""
    return np.linalg.norm(np.subtract(ours, theirs)) / np.linalg.norm(theirs)


@pytest.fixture(scope="module", params=LINKS)
def scene(request):
    link = LINKS[request.param]
    faults = FAULTS | {"taps": link.cp // 3, "phase_noise": 6e-3 / link.carriers}
    samples = as_samples(capture(link, 4, snr_db=25, sender_image=0.02, **faults).samples)
    return link, samples, sync.find_preambles(samples, link, 0, len(samples))


def test_sync(scene):
    link, samples, fast = scene
    plain = sync.find_preambles(samples, link, 0, len(samples), definition)
    assert sorted(fast.index[fast.index >= 0]) == [0, 1, 2, 3]
    real = fast.is_source | fast.is_burst
    for name in ("is_source", "is_burst", "index"):
        assert np.array_equal(getattr(plain, name), getattr(fast, name)), name
    assert np.array_equal(plain.start[real], fast.start[real])
    assert plain.cfo[real] == pytest.approx(fast.cfo[real], abs=1e-5)
    a, b = (
        form.identify(samples, link, fast.start[real] + 5, (fast.cfo[real] + 1) % 2 - 1)
        for form in (definition, kernels)
    )
    assert a.concentration == pytest.approx(b.concentration, abs=1e-4)
    assert a.coherence == pytest.approx(b.coherence, abs=1e-4)


@pytest.mark.parametrize("noise", [0, 20], ids=["strong", "weak"])
def test_examination(scene, noise):
    link, samples, found = scene
    samples = as_samples(samples + noise * gaussian(np.random.default_rng(0), len(samples)))
    paths = None
    for row in np.flatnonzero(found.is_source | found.is_burst):
        place = found.start[row] + 1, found.cfo[row] + 0.1, found.is_burst[row], paths
        plain, fast = (form.examine(samples, link, *place) for form in (definition, kernels))
        for name, value in vars(plain).items():
            assert getattr(fast, name) == pytest.approx(value, rel=1e-6, abs=1e-9), name
        assert noise or (plain.index == found.index[row] and plain.evidence > 18)
        paths = plain.paths


@pytest.mark.parametrize("rounds", [0, 1, 4], ids=["acquisition", "one round", "four rounds"])
@pytest.mark.parametrize("kind", ["packets", "bursts"])
def test_tracker(scene, kind, rounds):
    link, samples, found = scene
    rows = found.index >= 0 if kind == "packets" else found.is_burst
    frame = tracking._frames(link)[0 if kind == "packets" else 2]
    values = header.encode(found.index[rows]) if kind == "packets" else np.zeros((rows.sum(), 0))
    cells, cfo = np.flatnonzero(frame.kinds), found.cfo[rows]
    plain, fast = (
        form.track(
            samples, frame, found.start[rows], cfo, values, cells, -1.0, cfo * np.nan, rounds
        )
        for form in (definition, kernels)
    )
    # The kernels' soft decisions are within 0.024 of the exact ones, which the noise levels feel.
    limits = {"channel": 0.003, "training": 0.003, "dc": 0.01, "cfo": 1e-3, "phase_noise": 0.03}
    limits |= {"carrier_noise": 0.03, "clock_offset_ppm": 0.03}
    for name, limit in limits.items():
        ours, theirs = getattr(plain.fit, name), getattr(fast.fit, name)
        assert np.linalg.norm(ours - theirs) <= limit * np.linalg.norm(theirs), name
    assert plain.fit.image == pytest.approx(fast.fit.image, abs=1e-3)
    assert plain.fit.compression == pytest.approx(fast.fit.compression, abs=1e-3)
    assert plain.spill == pytest.approx(fast.spill, abs=0.1)
    assert gap(plain.row_fit, fast.row_fit) < 0.003
    assert gap(plain.llr, fast.llr) < 0.03
    assert np.median(np.abs(plain.symbols - fast.symbols)) < 0.002


def test_tap_selection_and_training_fit(scene):
    link, samples, _ = scene
    got, pairs = phy.receive(samples, link), np.arange(4)
    plain, fast = (
        training.estimate_hops(link, got.packets, got.bursts, pairs, pairs, form)
        for form in (definition, kernels)
    )
    for name in ("h_taps", "g_taps", "source_delay", "relay_delay", "shift"):
        assert np.array_equal(getattr(plain, name), getattr(fast, name)), name
    assert plain.relay_noise == pytest.approx(fast.relay_noise, rel=1e-4)
    for name in ("h", "g", "phase"):
        assert gap(getattr(plain, name), getattr(fast, name)) < 0.005, name


@pytest.mark.parametrize(
    ("constellation", "snr_db", "phase_noise", "packets"),
    [
        ("qpsk", 25, 1e-4, 40),
        ("16qam", 30, 1e-4, 20),
        pytest.param("bpsk", 8, 1e-4, 100, marks=pytest.mark.slow),
        pytest.param("qpsk", 35, 1e-3, 200, marks=pytest.mark.slow),
        pytest.param("64qam", 35, 1e-4, 100, marks=pytest.mark.slow),
    ],
)
def test_ber_is_within_5_percent(constellation, snr_db, phase_noise, packets):
    link = replace(LINK, constellation=constellation)
    sent = capture(link, packets, snr_db=snr_db, phase_noise=phase_noise, **FAULTS)
    plain, fast = (phy.receive(sent.samples, link, name) for name in ("joint-numpy", "joint"))
    assert np.array_equal(plain.index, fast.index)
    assert sent.errors(fast) > 300
    assert sent.errors(plain) == pytest.approx(sent.errors(fast), rel=0.05)


@pytest.mark.parametrize("level", [0, 1e-30, 1e30])
def test_the_definition_takes_any_level_without_a_warning(level, recwarn):
    sent = phy.transmit(LINK, 2)
    got = phy.receive(level * (sent.source + sent.relay), LINK, "joint-numpy")
    assert np.array_equal(got.bits, sent.bits[: 2 * bool(level)])
    assert not recwarn
