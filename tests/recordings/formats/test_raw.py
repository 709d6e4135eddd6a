"""Bare samples, and the warnings that their values give."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from testbed import phy, recordings
from testbed.errors import InputError

USUAL = ["cf32_le", "ci16_le", "ci8", "cu8", "ci16_be", "cf32_be", "cf64_le"]


@pytest.mark.parametrize(
    ("name", "datatype", "stored", "expected"),
    [
        ("x.dat", "fc32", np.array([0.5, -2], "<f4"), 0.5 - 2j),
        ("x.cfile", None, np.array([0.5, -2], "<f4"), 0.5 - 2j),
        ("x.bin", "SC16", np.array([40, -40], "<i2"), (40 - 40j) / 32768),
        ("x.cs8", None, np.array([64, -128], "i1"), 0.5 - 1j),
        ("x.cu8", None, np.array([192, 0], "u1"), 0.5 - 1j),
    ],
)
def test_other_programs_names(tmp_path, name, datatype, stored, expected):
    stored.tofile(tmp_path / name)
    assert recordings.read(tmp_path / name, datatype).samples.tolist() == [expected]


def test_an_unnamed_type_is_hinted_at_but_never_guessed(tmp_path, noise):
    (tmp_path / "x.iq").write_bytes(recordings.encode(noise(), "ci16_le"))
    with pytest.raises(InputError, match=r"--datatype.*look like ci16_le"):
        recordings.read(tmp_path / "x.iq")


def test_an_offset_and_a_cut_last_sample(tmp_path, noise):
    path = tmp_path / "x.cf32"
    path.write_bytes(b"header!" + bytes(noise())[:-3])
    recording = recordings.read(path, offset=7)
    assert_array_equal(recording.samples, noise()[:-1])
    assert len(recording.warnings) == 1
    assert "5 of its 8 bytes" in recording.warnings[0]
    with pytest.raises(InputError, match="offset"):
        recordings.read(path, offset=10**6)


@pytest.mark.parametrize("stored", USUAL)
@pytest.mark.parametrize("rms", [0.02, 0.15])
def test_a_wrong_type_is_reported_with_the_right_one(tmp_path, noise, stored, rms):
    path = tmp_path / "x.dat"
    path.write_bytes(recordings.encode(noise(rms=rms), stored))
    for told in USUAL:
        warnings = " ".join(recordings.open_recording(path, told).warnings)
        assert not warnings if told == stored else f"look like {stored}" in warnings, told


@pytest.mark.parametrize("stored", USUAL)
def test_honest_signals_raise_no_warning(tmp_path, noise, stored):
    packets = phy.transmit(phy.Link.preset("radio"), packets=3, seed=0).source
    signals = {
        "packets with exact silences": packets / 5,
        "forty counts": np.round(packets * 15) / 32768,
        "a full-scale tone": np.exp(0.1j * np.arange(5000)),
        "clipped": noise(rms=3),
        "silence": np.zeros(5000),
        "a burst in noise": np.r_[noise(rms=1e-3), noise(rms=0.3)],
        "a DC offset": noise(rms=0.01) + 0.3,
    }
    for name, signal in signals.items():
        (tmp_path / "x").write_bytes(recordings.encode(signal, stored))
        assert recordings.read(tmp_path / "x", stored).warnings == [], name


def test_integers_read_as_floats_name_the_likely_cause(tmp_path, noise):
    (tmp_path / "x").write_bytes(recordings.encode(noise(rms=40 / 32768), "ci16_le"))
    with pytest.raises(InputError, match=r"NaN.*look like ci16_le"):
        recordings.read(tmp_path / "x", "cf32_le")


def test_nans_can_be_read_as_zero(tmp_path):
    np.array([1, np.nan, np.inf, 2j], np.complex64).tofile(tmp_path / "x.cf32")
    recording = recordings.read(tmp_path / "x.cf32", zero_nans=True)
    assert recording.samples.tolist() == [1, 0, 0, 2j]
    assert "read as zero" in recording.warnings[0]


def test_real_values_in_a_complex_file(tmp_path, noise):
    noise().real.astype(np.complex64).tofile(tmp_path / "x.cf32")
    assert "real-valued" in recordings.read(tmp_path / "x.cf32").warnings[0]


def test_empty_and_absent_files(tmp_path):
    (tmp_path / "x.cf32").touch()
    with pytest.raises(InputError, match="empty"):
        recordings.read(tmp_path / "x.cf32")
    with pytest.raises(InputError, match="no such file"):
        recordings.read(tmp_path / "y.cf32")


def test_swapped_i_and_q_are_noticed_and_mended(tmp_path, noise):
    link = phy.Link.preset("radio")
    sent = np.r_[np.zeros(300), phy.transmit(link, packets=4, seed=0).source, np.zeros(300)]
    x = ((sent + noise(len(sent), 0.01)) * np.exp(0.05j * np.arange(len(sent)))).astype("c8")
    path = tmp_path / "x.cf32"
    np.stack([x.imag, x.real], axis=1).tofile(path)
    assert "--swap-iq" in recordings.swap_warning(recordings.read(path), link)
    mended = recordings.read(path, swap_iq=True)
    assert_array_equal(mended.samples, x)
    assert recordings.swap_warning(mended, link) is None
