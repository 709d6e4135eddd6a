"""Files as other programs save them give exactly their samples, or say why not."""

import bz2
import gzip
import json
import lzma
import struct
import tarfile
import zlib
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from testbed import recordings
from testbed.errors import InputError
from testbed.recordings import Gap
from tests.recordings import other_tools as tools
from tests.recordings.other_tools import chunk, meta_sink_header, npy, npz, wav

COUNTS = np.random.default_rng(0).normal(0, 400, (3000, 2)).astype("<i2")
OTHER = np.random.default_rng(1).normal(0, 100, (3000, 2)).astype("<i2")
RAW = COUNTS.tobytes()
X = (COUNTS[:, 0] + 1j * COUNTS[:, 1]) / 32768
# GNU Radio 3.10.5 wrote these, from the samples n (1 - j) / 64, at most 16 to a segment.
GNU_RADIO = Path(__file__).parent / "gnuradio"


def rows(line, heading="", encoding="utf-8", values=X):
    lines = (line.format(n=n, i=x.real, q=x.imag, x=x) for n, x in enumerate(values.tolist()))
    return (heading + "".join(lines)).encode(encoding)


def sink(*parts, **header):
    return b"".join(meta_sink_header(size, **header) + data for size, data in parts)


@pytest.fixture
def read(tmp_path):
    def write_and_read(name, content, **options):
        (tmp_path / name).write_bytes(content)
        return recordings.read(tmp_path / name, **options)

    return write_and_read


# The name, the bytes, the rate that they state, and the one warning.
FILES = [
    ("stale.wav", wav(chunk(b"data", RAW, 4000)), 2e6, "misstates"),
    ("long.wav", wav(chunk(b"data", RAW, 10**6)), 2e6, "misstates"),
    ("tagged.wav", wav(chunk(b"data", RAW) + chunk(b"LIST", b"INFOx") + b"\0"), 2e6, None),
    ("twice.wav", wav(chunk(b"data", RAW)) * 2, 2e6, "12,044 bytes"),
    ("kiwi.wav", tools.kiwi_wav(COUNTS, 16), 2e6, None),
    ("kiwi_killed.wav", tools.kiwi_wav(COUNTS) + b"kiwi\n\0\0\0\0", 2e6, "last 9 bytes"),
    ("appended.npy", npy(X[:1000], X[:0], X[1000:2999], X[2999:]), None, "3 arrays"),
    ("trailed.npy", npy(X) + b"more", None, "last 4 bytes"),
    ("words.npy", npy(COUNTS.view("<u4")), None, "32-bit word"),
    ("arrays.npz", npz(rx=X, fs=2e6), 2e6, None),
    ("parts.npz", npz(t=np.arange(9), rx_im=X.imag, rx_re=X.real), None, "rx_re and rx_im, but"),
    ("sink.cf32", sink((4000, RAW[:4000]), (8000, RAW[4000:])), 2e6, None),
    ("old_sink.dat", sink((12000, RAW), (0, b""), pair=b"\x07"), 2e6, None),
    ("killed_sink.dat", sink((4000, RAW[:4000]), (0, RAW[4000:])), 2e6, "lacks its length"),
    ("cut_sink.dat", sink((12000, RAW), (0, b""))[:-50], 2e6, "last 100 bytes"),
    ("vectors.dat", sink((12000, RAW), complex_items=False), 2e6, None),
    ("generator.wv", tools.wv(COUNTS), 2e6, None),
    ("no_clock.wv", tools.wv(COUNTS, "fast"), None, "CLOCK"),
    ("x.sc16.gz", gzip.compress(RAW), None, None),
    ("x.cs16.xz", lzma.compress(RAW), None, None),
    ("x.wav.bz2", bz2.compress(wav(chunk(b"data", RAW))), 2e6, None),
    ("unfinished.sc16.gz", gzip.compress(RAW)[:-8], None, "cut short"),
    ("bladerf.sc16q11", RAW, None, None),
    ("bladerf.csv", tools.bladerf_csv(COUNTS), None, None),
    ("bladerf.out", tools.bladerf_csv(COUNTS), None, None),
    ("killed.csv", tools.bladerf_csv(COUNTS) + b"12, -", None, "last line"),
    ("oscilloscope.csv", tools.oscilloscope_csv(COUNTS), None, None),
    ("vsa.txt", tools.oscilloscope_vsa(COUNTS), 2e6, "start on line 12"),
    ("pandas.csv", rows("{n},{i},{q}\n", ",I,Q\n"), None, "Column 1 is a time"),
    ("dated.csv", rows("2026-02-01 10:15:00,{i},{q}\n", "at,I,Q\n"), None, "Column 1 holds no"),
    ("spaces.txt", rows("{i} {q}\n").replace(b".", b","), None, None),
    ("q_first.csv", rows('"{q}","{i}"\r\n', "Q,I\r\n", "utf-8-sig"), None, None),
    ("german.csv", rows("{i};{q}\n", "I;Q\n").replace(b".", b","), None, None),
    ("excel.txt", rows("{i}\t{q}\r\n", encoding="utf-16"), None, None),
    ("savetxt.txt", rows(" ({i:.18e}{q:+.18e}j)\n"), None, None),
    ("matlab.csv", rows("{i}{q:+}i\n"), None, None),
]


@pytest.mark.parametrize(("name", "content", "rate", "warning"), FILES, ids=[f[0] for f in FILES])
def test_every_sample_and_nothing_else(read, name, content, rate, warning):
    recording = read(name, content)
    assert_array_equal(recording.samples, X)
    assert_array_equal(recording.read(990, 20), X[990:1010])
    assert (recording.metadata.sample_rate_hz, recording.metadata.gaps) == (rate, ())
    assert [warning in said for said in recording.warnings] == ([True] if warning else [])


SDRANGEL = struct.pack("<IQQII", 2_000_000, 2_470_000_000, 0, 16, 0)
# The name, the bytes, the error, and the options that then give the samples, if any do.
REFUSED = [
    ("x.npz", npz(tx=2 * X, I=X.real, Q=X.imag), r"--member: tx, I\+Q", {"member": "I+Q"}),
    ("x.npz", npz(tx=2 * X, rx=COUNTS), "--member: tx, rx", {"member": "rx"}),
    ("x.npz", npz(a=X.real, b=X.imag), "--member: a, b", {"member": "a+b"}),
    ("x.npy", npy(np.arange(3.0), X), "different kinds", {"member": "1"}),
    ("x.npy", npy(COUNTS.ravel().astype("i4") << 16), "real-valued", {"datatype": "ci32_le"}),
    ("x.vrt", b"".join(tools.vita49(COUNTS)), "VITA 49.*--datatype", {"datatype": "ci16_be"}),
    (
        "x.dat",
        sink((12000, RAW), complex_items=False, item_bytes=2),
        "real-valued.*ci16_le",
        {"datatype": "ci16_le"},
    ),
    (
        "x.sdriq",
        SDRANGEL + struct.pack("<I", zlib.crc32(SDRANGEL)) + RAW,
        "--offset 32 --datatype ci16_le --sample-rate 2000000 --frequency 2470000000",
        {"offset": 32, "datatype": "ci16_le"},
    ),
    ("x.csv", rows("1,2,{i},{q}\n"), "2 channels", {"channel": 1}),
    ("x.csv", b"1,2\n3,4\n5,overflow\n7,8\n", "line 3 is '5,overflow'", None),
    ("x.csv", b"113;-118\n1,173;852\n", "1.173.*thousands", None),
    ("x.csv", rows("{i}\n"), "holds I and Q", None),
    ("x.csv", rows("{n},{i}\n"), "1 column", None),
    ("x.sc16", b"\xd4\xc3\xb2\xa1" + RAW, "network packets", None),
    ("x.cf32", b"\x89HDF\r\n\x1a\n" + RAW, "HDF5", None),
    ("x.wv", tools.wv(COUNTS).replace(b"{WAVE", b"{WWAVE"), "encrypted", None),
    ("x.dat.hdr", meta_sink_header(8), "data file x.dat is missing", None),
]


@pytest.mark.parametrize(("name", "content", "cause", "cure"), REFUSED, ids=[f[2] for f in REFUSED])
def test_a_refusal_names_its_cause_and_its_cure_works(read, name, content, cause, cure):
    with pytest.raises(InputError, match=cause):
        read(name, content)
    if cure:
        assert_array_equal(read(name, content, **cure).samples, X)


def test_a_wav_whose_size_wrapped_at_4_gib(tmp_path):
    path = tmp_path / "x.wav"
    with path.open("wb") as file:  # sparse
        file.write(wav(chunk(b"data", RAW)))
        file.seek(2**32 - len(RAW), 1)
        file.write(RAW)
    recording = recordings.open_recording(path)
    assert recording.length == 2**30 + len(X)
    assert_array_equal(recording.read(2**30), X)


def test_8_bit_wav_signed_or_not(read):
    small = (COUNTS // 32).astype("i1")
    expected = (small[:, 0] + 1j * small[:, 1]) / 128
    signed = wav(chunk(b"data", small.tobytes()), bits=8)
    assert_array_equal(read("x.wav", signed).samples, expected)
    assert "look signed" in read("x.wav", signed).warnings[0]
    assert read("x.wav", signed, datatype="cu8").metadata.datatype == "cu8"
    unsigned = read("x.wav", wav(chunk(b"data", (small.view("u1") ^ 128).tobytes()), bits=8))
    assert_array_equal(unsigned.samples, expected)
    assert unsigned.warnings == []


@pytest.mark.parametrize("name", ["inline.dat", "detached.dat", "detached.dat.hdr"])
def test_gnu_radios_own_files(name):
    """Tagged as a USRP does, with a tag of another kind at 20, and 100 samples lost before 30."""
    recording = recordings.read(GNU_RADIO / name)
    metadata = recording.metadata
    assert_array_equal(recording.samples, np.arange(40) * (1 - 1j) / 64)
    assert (metadata.sample_rate_hz, metadata.frequency_hz) == (2e6, 2.47e9)
    assert metadata.started_at == datetime.fromtimestamp(1769940900.25, UTC)
    assert metadata.gaps == (Gap(sample=30, lost=100, reason="the time jumps"),)
    assert recording.warnings == []


def test_gnu_radios_relative_rate_is_no_gap():
    metadata = recordings.read(GNU_RADIO / "relative.dat").metadata
    assert (metadata.sample_rate_hz, metadata.gaps) == (2e6 * 0.5, ())


def test_a_retuned_meta_sink(read):
    content = sink((4000, RAW[:4000]), rx_freq=1e9) + sink((8000, RAW[4000:]), rx_freq=2e9)
    recording = read("x.dat", content)
    assert [gap.sample for gap in recording.metadata.gaps] == [1000]
    assert_array_equal(recording.tuned(frequency_hz=2e9).samples, np.r_[np.zeros(1000), X[1000:]])


def test_vita_49_streams_context_and_a_lost_packet(read):
    both = zip(tools.vita49(OTHER, stream=1), tools.vita49(COUNTS), strict=True)
    packets = [struct.pack(">III", 4 << 28 | 3, 7, 0), *(p for pair in both for p in pair)]
    del packets[10]
    recording = read("x.vrt", b"".join(packets) + b"cut", datatype="ci16_be", channel=1)
    assert_array_equal(recording.samples, np.r_[X[:400], X[500:]])
    assert [gap.sample for gap in recording.metadata.gaps] == [400]
    assert [said[:17] for said in recording.warnings] == ["1 VITA 49 context", "The last 3 bytes "]


@pytest.mark.parametrize("channels", [2, 4])
def test_channels_that_alternate_in_a_raw_file(read, channels):
    content = np.hstack([OTHER] * (channels - 1) + [COUNTS]).tobytes()
    assert f"--channels {channels}" in read("x.sc16", content).warnings[0]
    recording = read("x.sc16", content, channels=channels, channel=channels - 1)
    assert_array_equal(recording.samples, X)
    assert recording.warnings == []


@pytest.mark.parametrize(
    ("name", "rate", "centre"),
    [
        ("gqrx_20260201_101500_2470000000_2000000_fc.raw", 2e6, 2.47e9),
        ("baseband_2470250000Hz_10-15-00_01-02-2026.cf32", None, 2.47025e9),
        ("SDRSharp_20260201_101500Z_433920kHz_IQ.cf32", None, 433.92e6),
        ("g001_433.92M_250k.cf32", 250e3, 433.92e6),
        ("run_2.4Msps.cf32", 2.4e6, None),
        ("run_2000000sps.cf32", 2e6, None),
        ("qpsk_4sps.cf32", None, None),  # samples a symbol
        ("qpsk_4sps_250ksps.cf32", 250e3, None),
        ("ofdm_2.4GHz_1MHz_100k.cf32", None, None),
    ],
)
def test_what_a_name_says(read, name, rate, centre):
    content = X.astype("<c8").tobytes()
    recording = read(name, content)
    assert_array_equal(recording.samples, X)
    assert (recording.metadata.sample_rate_hz, recording.metadata.frequency_hz) == (rate, centre)
    stated = read(name, content, sample_rate_hz=5e6, frequency_hz=1e9)
    assert (stated.metadata.sample_rate_hz, stated.warnings) == (5e6, [])


def test_instruments_mat_files(tmp_path):
    path = tmp_path / "x.mat"
    scipy.io.savemat(path, {"Y": X, "XDelta": 1 / 2.56e6, "InputCenter": 2.47e9, "more": {"a": 1}})
    recording = recordings.read(path)
    assert_array_equal(recording.samples, X)
    assert (recording.metadata.sample_rate_hz, recording.metadata.frequency_hz) == (2.56e6, 2.47e9)
    assert recording.warnings == ["Structs and cells were not looked into: more."]
    scipy.io.savemat(path, {f"cf_ad9361_lpc_voltage{n}": COUNTS[:, n] for n in (1, 0)})
    assert_array_equal(recordings.read(path).samples, X)


def test_a_collection(read, pair):
    def collection(*streams):
        return json.dumps({"collection": {"core:streams": streams}}).encode()

    pair(RAW, "ci16_le", name="one")
    assert_array_equal(read("a.sigmf-collection", collection(["one", "hash"])).samples, X)
    both = collection({"name": "one"}, {"name": "two"})
    assert_array_equal(read("a.sigmf-collection", both, member="one").samples, X)
    for content, options, cause in (
        (both, {}, "--member: one, two"),
        (both, {"member": "two"}, "two.sigmf-meta is missing"),
        (collection({"name": "../one"}), {}, "same folder"),
    ):
        with pytest.raises(InputError, match=cause):
            read("a.sigmf-collection", content, **options)


def test_an_iq_tar_says_how_to_open_it(tmp_path):
    with tarfile.open(tmp_path / "x.iq.tar", "w") as archive:
        archive.addfile(tarfile.TarInfo("File.complex.1ch.float32"))
    with pytest.raises(InputError, match=r"open File\.complex\.1ch\.float32 with --datatype"):
        recordings.read(tmp_path / "x.iq.tar")


@pytest.mark.parametrize(
    ("name", "content"), [("x.sc16.gz", gzip.compress(RAW)), ("x.npz", npz(x=X))], ids=["gz", "npz"]
)
def test_unpacking_is_limited(read, name, content):
    with pytest.raises(InputError, match="limit of 1,000 bytes"):
        read(name, content, max_bytes=1000)
