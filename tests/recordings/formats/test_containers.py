"""NumPy, MATLAB and WAV files, each written by the library that people use for it."""

import struct
import uuid
import wave

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal
from scipy.io import wavfile

from testbed import recordings
from testbed.errors import InputError

COUNTS = np.arange(-100, 100, dtype=np.int16).reshape(-1, 2)
X = (COUNTS[:, 0] + 1j * COUNTS[:, 1]) / 32768
LAYOUTS = {
    "complex64": (X.astype(np.complex64), {}),
    "big-endian": (X.astype(">c16"), {}),
    "a row": (X[None], {}),
    "two columns": (COUNTS, {}),
    "two rows": (COUNTS.T.copy(), {}),
    "Fortran order": (np.asfortranarray(COUNTS / 32768), {}),
    "UHD's sc16": (COUNTS.view([("re", "i2"), ("im", "i2")]), {}),
    "alternating": (COUNTS.ravel(), {"datatype": "ci16_le"}),
    "channels in rows": (np.stack([0 * X, X, 0 * X]), {"channel": 1}),
    "channels in columns": (np.stack([0 * X, X], axis=1), {"channel": 1}),
}


@pytest.mark.parametrize(("array", "options"), LAYOUTS.values(), ids=LAYOUTS)
def test_npy_layouts(tmp_path, array, options):
    np.save(tmp_path / "x.npy", array)
    recording = recordings.read(tmp_path / "x.npy", **options)
    assert_array_equal(recording.samples, X)
    assert_array_equal(recording.read(7, 5), X[7:12])
    assert recording.warnings == []


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (X.real, "real-valued"),
        (X[:0], "empty"),
        (np.array([{}, {}]), "object"),
        (np.stack([X, X]), "2 channels"),
        (X.reshape(4, 5, 5), "shape"),
    ],
)
def test_npy_errors(tmp_path, array, cause):
    np.save(tmp_path / "x.npy", array)
    with pytest.raises(InputError, match=cause):
        recordings.read(tmp_path / "x.npy")


def test_a_cut_npy_keeps_the_rest(tmp_path):
    path = tmp_path / "x.npy"
    np.save(path, X)
    path.write_bytes(path.read_bytes()[:-20])
    recording = recordings.read(path)
    assert_array_equal(recording.samples, X[:-2])
    assert "cut short" in recording.warnings[0]


def test_mat_with_its_rate_and_other_variables(tmp_path):
    variables = {"rx": X, "t": np.arange(100.0), "Fs": 2e6, "fc": 2.4e9, "note": "hello"}
    scipy.io.savemat(tmp_path / "x.mat", variables, do_compression=True)
    recording = recordings.read(tmp_path / "x.mat")
    assert_array_equal(recording.samples, X)
    assert (recording.metadata.sample_rate_hz, recording.metadata.frequency_hz) == (2e6, 2.4e9)
    with pytest.raises(InputError, match="limit"):
        recordings.read(tmp_path / "x.mat", max_bytes=100)


def test_mat_with_i_and_q_apart(tmp_path):
    scipy.io.savemat(tmp_path / "x.mat", {"I": COUNTS[:, 0], "Q": COUNTS[:, 1]})
    assert_array_equal(recordings.read(tmp_path / "x.mat").samples, X)


def test_the_user_chooses_a_mat_variable(tmp_path):
    path = tmp_path / "x.mat"
    scipy.io.savemat(path, {"tx": 2 * X, "rx": X})
    with pytest.raises(InputError, match="--member: tx, rx"):
        recordings.read(path)
    assert_array_equal(recordings.read(path, member="rx").samples, X)
    path.write_bytes(path.read_bytes()[:150])
    with pytest.raises(InputError, match=r"MATLAB file|converted"):
        recordings.read(path)


def test_mat_7_3_reads_nothing_outside_itself(tmp_path):
    path, outside = tmp_path / "x.mat", tmp_path / "outside"
    outside.write_bytes(bytes(1600))
    parts = np.dtype([("real", "f8"), ("imag", "f8")])
    with h5py.File(path, "w", userblock_size=512) as file:
        file["rx"] = X.view(parts)[None]
        file.create_dataset("leak", (100,), parts, external=[(str(outside), 0, 1600)])
        for name in file:
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert_array_equal(recordings.read(path).samples, X)
    with pytest.raises(InputError, match="no array 'leak'"):
        recordings.read(path, member="leak")


@pytest.mark.parametrize(
    ("stored", "scale"),
    [
        (COUNTS, 1),
        (COUNTS.astype(np.int32) << 16, 1),
        ((COUNTS / 32768).astype(np.float32), 1),
        ((COUNTS + 128).astype(np.uint8), 256),
    ],
)
def test_stereo_wav(tmp_path, stored, scale):
    wavfile.write(tmp_path / "x.wav", 2_000_000, stored)
    recording = recordings.read(tmp_path / "x.wav")
    assert_array_equal(recording.samples, X * scale)
    assert recording.metadata.sample_rate_hz == 2e6


def test_24_bit_wav(tmp_path):
    with wave.open(str(tmp_path / "x.wav"), "wb") as file:
        file.setparams((2, 3, 48000, 0, "NONE", ""))
        values = (256 * int(count) for count in COUNTS.ravel())
        file.writeframes(b"".join(value.to_bytes(3, "little", signed=True) for value in values))
    assert_array_equal(recordings.read(tmp_path / "x.wav").samples, X)


def test_a_killed_sdr_programs_wav(tmp_path):
    path = tmp_path / "x.wav"
    wavfile.write(path, 48000, COUNTS)
    auxi = b"auxi" + struct.pack("<I2H28xI", 36, 2024, 5, 433_920_000)
    path.write_bytes(path.read_bytes()[:36] + auxi + b"data" + bytes(4) + COUNTS.tobytes())
    recording = recordings.read(path)
    assert_array_equal(recording.samples, X)
    assert recording.metadata.frequency_hz == 433.92e6
    assert "misstates the length" in recording.warnings[0]


def chunk(name, body, size=None):
    return name + struct.pack("<I", len(body) if size is None else size) + body


@pytest.mark.parametrize(("code", "stored"), [(1, COUNTS), (3, (COUNTS / 32768).astype("<f4"))])
def test_extensible_wav(tmp_path, code, stored):
    width = stored.itemsize
    layout = struct.pack("<HHIIHH", 0xFFFE, 2, 96000, 192000 * width, 2 * width, 8 * width)
    subformat = uuid.UUID(f"{code:08x}-0000-0010-8000-00aa00389b71").bytes_le
    layout += struct.pack("<HHI", 22, 8 * width, 3) + subformat
    body = b"WAVE" + chunk(b"fmt ", layout) + chunk(b"data", stored.tobytes())
    (tmp_path / "x.wav").write_bytes(chunk(b"RIFF", body))
    assert_array_equal(wavfile.read(tmp_path / "x.wav")[1], stored)
    assert_array_equal(recordings.read(tmp_path / "x.wav").samples, X)


def test_rf64_takes_its_length_from_ds64(tmp_path):
    rest = chunk(b"fmt ", struct.pack("<HHIIHH", 1, 2, 48000, 192000, 4, 16))
    rest += chunk(b"data", COUNTS.tobytes(), 0xFFFFFFFF) + chunk(b"LIST", b"INFOmore")
    sizes = struct.pack("<QQQI", 40 + len(rest), COUNTS.nbytes, len(COUNTS), 0)
    body = b"WAVE" + chunk(b"ds64", sizes) + rest
    (tmp_path / "x.wav").write_bytes(chunk(b"RF64", body, 0xFFFFFFFF))
    recording = recordings.read(tmp_path / "x.wav")
    assert_array_equal(recording.samples, X)
    assert recording.warnings == []


def test_mono_wav_is_real_valued(tmp_path):
    wavfile.write(tmp_path / "x.wav", 48000, COUNTS.ravel())
    with pytest.raises(InputError, match="real-valued"):
        recordings.read(tmp_path / "x.wav")
