import numpy as np
import pytest

from benchmarks import wifi
from benchmarks.two_hops import gaussian
from testbed import phy
from testbed.errors import InputError
from testbed.phy.waveform.packet import modulate

needs_wifi = pytest.mark.skipif(not wifi.FOLDER.is_dir(), reason="the Wi-Fi recordings are absent")


@needs_wifi
@pytest.mark.parametrize("rate", [6, 18, 36])
def test_real_wifi(rate):
    path = wifi.FOLDER / f"conducted_11a_{rate}mbps.dat"
    errors, evm_db, conventional_db = wifi.score(path).T
    assert errors.sum() == 0
    assert np.median(evm_db) < np.median(conventional_db) - 9
    for preset in ("radio", "paper"):
        assert phy.receive(wifi.read(path), phy.Link.preset(preset)).search.marks == 0


@pytest.mark.parametrize(("n", "cp", "cfo"), [(64, 16, 0.3), (48, 12, -0.45), (128, 16, 5.2)])
def test_symbols_keep_their_noise(n, cp, cfo):
    rng = np.random.default_rng(0)
    sent = rng.choice(phy.Link(constellation="16qam").modulation.points, (30, n))
    sent[0], sent[:, 0] = np.exp(2j * np.pi * rng.random(n)), 0
    known = sent.copy()
    known[1:, np.arange(n) % 8 != 0] = np.nan
    x = np.convolve(modulate(sent, cp), [0, 0.99, 0.1j])[: 30 * (n + cp)]
    y = x * np.exp(2j * np.pi * cfo * np.arange(len(x)) / n) + 0.05 * gaussian(rng, len(x))
    got = phy.track(y, known, cp, "16qam")
    assert got.cfo == pytest.approx(cfo, abs=0.01)
    assert np.mean(np.abs(got.symbols - sent)[:, 1:] ** 2) == pytest.approx(0.05**2, rel=0.1)


@pytest.mark.parametrize(
    ("count", "known", "message"),
    [
        (100, np.ones((2, 64)), "take 160 samples"),
        (160, np.full((2, 64), np.nan), "first symbol"),
        (160, np.ones(64), "shape"),
    ],
)
def test_bad_input_names_the_cause(count, known, message):
    with pytest.raises(InputError, match=message):
        phy.track(np.ones(count, complex), known)
