import numpy as np
import pytest

from testbed import phy
from tests.analysis.scenes import LINK, analyse, noise, simulate

COUNT = 20 * LINK.packet_samples + 600


def hiss():
    return noise(np.random.default_rng(1), COUNT, 1e-5)


def signal(**link):
    return simulate(20, link=phy.Link.preset("radio", **link))[0]


def spoilt_headers():
    samples = simulate(20, snr_db=6)[0]
    for number in range(20):
        first = 300 + number * LINK.packet_samples + LINK.burst_samples + 8
        samples[first : first + 160] = noise(np.random.default_rng(number), 160, 0.03)
    return samples


def overdriven():
    return np.clip((1e4 * hiss()).view(float), -1, 1).view(complex)


# With no stage, the signal is near enough to ours for a stray preamble to match.
CASES = {
    "zeros": (lambda: np.zeros(COUNT), "signal", "no-signal", "zero"),
    "noise": (hiss, "signal", "no-signal", "-50 dBFS"),
    "dc": (lambda: hiss() + 0.1, "signal", "no-signal", "DC"),
    "tone": (lambda: hiss() + np.exp(0.25j * np.pi * np.arange(COUNT)), "signal", "tone", "+0.125"),
    "short": (lambda: signal()[:1500], "signal", "too-short", "2,336"),
    "clipped": (overdriven, "sync", "clipping", "gain"),
    "mirrored": (lambda: signal().conj(), None, "swapped-iq", "--swap-iq"),
    "carriers": (lambda: signal(carriers=256), "sync", "wrong-link", "symbols of 256 samples"),
    "preset": (lambda: signal(guard_carriers=False), None, "wrong-link", "guard_carriers"),
    "prefix": (lambda: signal(cp=24), None, "wrong-link", "cp"),
    "source off": (
        lambda: hiss()[:-600] + phy.transmit(LINK, 20).relay,
        "sync",
        "no-signal",
        "second hop works",
    ),
    "faint": (lambda: simulate(20, snr_db=-3)[0], None, "weak-signal", "raise the transmit"),
    "headers": (spoilt_headers, "header", "weak-signal", "preambles were found"),
}


@pytest.mark.parametrize("case", CASES)
def test_the_stage_and_the_cause_are_named(case):
    make, stage, cause, words = CASES[case]
    result, _ = analyse(make(), simulate(1)[1], truth=None, packets_sent=20)
    assert result.diagnosis.cause == cause
    assert result.diagnosis.stage in ([stage] if stage else ["sync", "header"])
    assert words in result.diagnosis.message
    assert (result.packets_sent, result.packets_found, result.ber) == (20, 0, None)
