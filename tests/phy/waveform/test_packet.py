import hashlib

import numpy as np
import pytest

from testbed import phy
from testbed.errors import InputError
from testbed.phy.waveform import header

CONSTELLATIONS = ["bpsk", "qpsk", "16qam", "64qam"]


@pytest.mark.parametrize("name", CONSTELLATIONS)
def test_constellations_are_gray_mapped_with_unit_power(name):
    modulation = phy.Link(constellation=name).modulation
    points = modulation.points
    assert np.mean(np.abs(points) ** 2) == pytest.approx(1)
    distance = np.abs(points[:, None] - points)
    neighbours = np.argwhere(np.isclose(distance, distance[distance > 0].min()))
    assert all((int(a) ^ int(b)).bit_count() == 1 for a, b in neighbours)
    bits = np.random.default_rng(0).integers(0, 2, (3, 60), dtype=np.uint8)
    assert np.array_equal(modulation.decide(modulation.map(bits)), bits)


@pytest.mark.parametrize(("preset", "used"), [("paper", 64), ("radio", 52)])
def test_data_lies_on_the_data_carriers_and_symbols_have_equal_power(preset, used):
    link = phy.Link.preset(preset, pilots=8)
    sent = phy.transmit(link, packets=2, seed=3)
    assert sent.source.dtype == sent.relay.dtype == np.complex64
    assert len(link.data_carriers) == used - 8
    assert not np.any(sent.source * sent.relay)
    bodies = sent.source[link.packet_samples + link.symbol_starts[:, None] + 16 + np.arange(64)]
    assert np.mean(np.abs(bodies) ** 2, axis=1) == pytest.approx(used / 64, rel=1e-5)
    data = np.fft.fft(bodies[-20:])[:, link.data_carriers].ravel()
    assert np.array_equal(np.column_stack([data.real, data.imag]).ravel() < 0, sent.bits[1])


def test_a_stream_can_be_made_in_pieces():
    link = phy.Link()
    pieces = [phy.transmit(link, 2, seed=5, first=first).source for first in (0, 2)]
    assert np.array_equal(np.concatenate(pieces), phy.transmit(link, 4, seed=5).source)
    assert not np.array_equal(phy.payload(link, 5, [0]), phy.payload(link, 6, [0]))


def test_the_waveform_never_changes():
    """Stored recordings are scored against it, so a change here would make them unreadable."""
    digest = hashlib.sha256()
    for link in (phy.Link(), phy.Link.preset("paper", carriers=128, constellation="64qam")):
        sent = phy.transmit(link, packets=2, seed=7, first=70_000)
        for stream in (sent.source, sent.relay):
            bodies = stream[: link.packet_samples].view(np.float32)
            digest.update(np.floor(4 * bodies + 0.123).astype(np.int8).tobytes())
        digest.update(sent.bits.tobytes())
    assert digest.hexdigest()[:16] == "34573cfe11e954eb"


def test_the_header_check_catches_any_one_wrong_block():
    numbers = np.array([0, 1, 4097, 2**24 - 1])
    chips = header.encode(numbers) * header.SCRAMBLER.conj()
    walsh = np.kron(*[np.kron(*[[[1, 1], [1, -1]]] * 2)] * 2)
    match = chips @ walsh
    row = np.abs(match).argmax(axis=-1)
    quarter = np.rint(np.angle(match.sum(axis=-1)) / (np.pi / 2)).astype(int) % 4
    codewords = row + 16 * quarter
    decoded, valid = header.decode(codewords)
    assert np.array_equal(decoded, numbers)
    assert valid.all()
    for block in range(6):
        for flip in range(1, 64):
            assert not header.decode(codewords ^ (flip * (np.arange(6) == block)))[1].any()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"carriers": 48}, "power of two"),
        ({"pilots": 52}, "pilots is 52"),
        ({"data_symbols": 2.5}, "whole number"),
        ({"constellation": "8psk"}, "bpsk, qpsk"),
        ({"h_taps": 12, "g_taps": 12}, "raise cp"),
        ({"pilot": 8}, "nearest is 'pilots'"),
    ],
)
def test_bad_settings_name_the_cause(settings, message):
    with pytest.raises(InputError, match=message):
        phy.Link.preset("radio", **settings)
