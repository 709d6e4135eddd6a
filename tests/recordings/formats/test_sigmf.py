"""SigMF pairs from other programs."""

import hashlib
import json
from pathlib import Path

import numpy as np
import pytest
import sigmf
from numpy.testing import assert_allclose, assert_array_equal

from testbed import recordings
from testbed.errors import InputError

SHARED = Path(__file__).parents[4] / "shared" / "recordings" / "sigmf"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="../shared/recordings is absent")
WIDE = [f"c{t}_{e}" for t in ("f64", "f32", "i32", "i16", "u32", "u16") for e in ("le", "be")]


@pytest.mark.parametrize("datatype", [*WIDE, "ci8", "cu8"])
def test_every_complex_datatype(pair, datatype):
    kind, bits = datatype[1], int(datatype[2:4])
    values = np.array([-1, 0.5, 0, -0.25, 0.125, 127 / 128])
    stored = values if kind == "f" else (values + (kind == "u")) * 2.0 ** (bits - 1)
    data = stored.astype(f"{'>' if 'be' in datatype else '<'}{kind}{bits // 8}").tobytes()
    recording = recordings.read(pair(data, datatype))
    assert recording.samples.dtype == np.complex64
    assert_array_equal(recording.samples, values[::2] + 1j * values[1::2])
    assert recording.warnings == []
    assert recordings.encode(recording.samples, datatype) == data


@pytest.mark.parametrize("suffix", [".sigmf-meta", ".sigmf-data", ""])
def test_either_name_or_the_stem_with_dots_in_it(pair, noise, suffix):
    folder = pair(noise(), name="run.2.4GHz").parent
    assert_array_equal(recordings.read(f"{folder}/run.2.4GHz{suffix}").samples, noise())


def test_a_folder_stands_for_its_only_recording(pair, noise):
    assert recordings.read(pair(noise()).parent).length == 4000
    with pytest.raises(InputError, match="folder with 2"):
        recordings.read(pair(noise(), name="y").parent)


def test_the_user_chooses_a_channel(pair, noise):
    both = noise().reshape(-1, 2)
    path = pair(both, num_channels=2)
    assert_array_equal(recordings.read(path, channel=1).samples, both[:, 1])
    with pytest.raises(InputError, match=r"2 channels.*--channel"):
        recordings.read(path)
    with pytest.raises(InputError, match="0 to 1"):
        recordings.read(path, channel=2)


@pytest.mark.parametrize("first", [0, 5000])
def test_headers_and_trailing_bytes_are_skipped(pair, noise, first):
    x = noise()
    data = b"h" * 5 + bytes(x[:300]) + b"H" * 11 + bytes(x[300:]) + b"end"
    captures = [
        {"sample_start": first, "header_bytes": 5},
        {"sample_start": first + 100},
        {"sample_start": first + 300, "header_bytes": 11},
    ]
    recording = recordings.read(pair(data, captures=captures, trailing_bytes=3, offset=first))
    assert_array_equal(recording.samples, x)
    assert_array_equal(np.concatenate(list(recording.blocks(77))), x)
    assert recording.warnings == []


def test_only_a_jump_or_a_retuning_is_a_gap(pair, noise):
    captures = [
        {"sample_start": 0, "global_index": 10, "frequency": 1e9},
        {"sample_start": 100, "global_index": 110, "frequency": 1e9},
        {"sample_start": 200, "global_index": 250},
        {"sample_start": 300, "frequency": 2e9},
    ]
    gaps = recordings.read(pair(noise(), captures=captures)).metadata.gaps
    assert [(gap.sample, gap.lost) for gap in gaps] == [(200, 40), (300, None)]


def test_harmless_faults_in_metadata_pass(pair, noise):
    path = pair(noise(), version=1, sample_rate="2 MS/s", description=7, sha512="", author=None)
    document = json.loads(path.read_text())
    document["captures"] = {"core:datetime": "yesterday", "core:frequency": "2.4 GHz"}
    del document["annotations"]
    path.write_bytes(json.dumps(document, indent=2).replace("\n", "\r\n").encode("utf-16"))
    metadata = recordings.read(path).metadata
    assert (metadata.sample_rate_hz, metadata.frequency_hz) == (2e6, 2.4e9)


def test_a_bad_checksum_is_refused_unless_waived(pair, noise):
    checksum = hashlib.sha512(noise()).hexdigest().upper()
    assert recordings.read(pair(noise(), sha512=checksum)).length == 4000
    path = pair(noise(seed=1), sha512=checksum)
    with pytest.raises(InputError, match="checksum"):
        recordings.read(path)
    assert_array_equal(recordings.read(path, verify=False).samples, noise(seed=1))


@pytest.mark.parametrize(
    ("data", "header", "cause"),
    [
        (b"", {}, "empty"),
        (b"1234", {}, "no whole sample"),
        (bytes(8), {"datatype": "ri16_le"}, "real-valued"),
        (bytes(8), {"datatype": "cf31_le"}, "Did you mean cf32_le"),
        (bytes(8), {"datatype": None}, "no core:datatype"),
        (bytes(8), {"sample_rate": "fast"}, "core:sample_rate"),
        (bytes(8), {"num_channels": 0}, "core:num_channels"),
        (bytes(8), {"dataset": "other.dat"}, r"other\.dat is missing"),
        (np.array([0, 1, np.nan], np.complex64), {}, "sample 2 is NaN"),
        (np.array([1e300j]), {"datatype": "cf64_le"}, "sample 0 is NaN or infinite"),
    ],
)
def test_errors_name_their_cause(pair, data, header, cause):
    with pytest.raises(InputError, match=cause):
        recordings.read(pair(data, **header))


def test_half_a_pair(pair, noise):
    meta = pair(noise())
    data = recordings.data_path(meta)
    data.unlink()
    for name in (meta, data):
        with pytest.raises(InputError, match=r"x\.sigmf-data is missing"):
            recordings.read(name)
    pair(noise()).unlink()
    with pytest.raises(InputError, match=r"x\.sigmf-meta is missing"):
        recordings.read(data)
    assert_array_equal(recordings.read(data, "cf32_le").samples, noise())


def test_core_dataset_stays_in_its_folder(tmp_path, pair, noise):
    outside = tmp_path / "outside.dat"
    outside.write_bytes(noise())
    (tmp_path / "inner").mkdir()
    (tmp_path / "inner" / "link.dat").symlink_to(outside)
    for dataset in ("../outside.dat", "..\\outside.dat", str(outside), "..", "link.dat", "a\0"):
        with pytest.raises(InputError, match="core:dataset"):
            recordings.read(pair(b"", name="inner/x", dataset=dataset))


def test_oversized_metadata_is_refused(pair, noise):
    with pytest.raises(InputError, match="limit of 32 MiB"):
        recordings.read(pair(noise(), description="x" * 2**25))


RAMP = np.arange(1000) * (1 - 1j) / 32768
RAMP_BYTES = np.outer(np.arange(1000), [1, -1]).astype("<i2").tobytes()


def test_half_a_sample_at_the_end_is_dropped_with_a_warning(pair):
    recording = recordings.read(pair(RAMP_BYTES + b"\1\0", "ci16_le"))
    assert_array_equal(recording.samples, RAMP)
    assert ["cut off" in warning for warning in recording.warnings] == [True]


def test_an_old_capture_needs_no_sample_start(pair):
    recording = recordings.read(
        pair(RAMP_BYTES, "ci16_le", [{"frequency": 2.4e9}], version="0.0.2")
    )
    assert_array_equal(recording.samples, RAMP)
    assert (recording.metadata.frequency_hz, recording.warnings) == (2.4e9, [])


@pytest.mark.parametrize("name", ["x", "x.dat"])
def test_a_dataset_with_headers_opens_by_either_name(pair, name):
    captures = [{"sample_start": start, "header_bytes": 16} for start in (0, 400)]
    data = b"h" * 16 + RAMP_BYTES[:1600] + b"H" * 16 + RAMP_BYTES[1600:]
    path = pair(data, "ci16_le", captures, dataset="x.dat")
    path.with_suffix(".sigmf-data").rename(path.with_suffix(".dat"))
    recording = recordings.read(path.with_name(name))
    assert_array_equal(recording.samples, RAMP)
    assert recording.warnings == []


@needs_shared
def test_a_real_recording_agrees_with_the_sigmf_package():
    path = SHARED / "maia_sdr" / "V16-beacon-NB-IoT-uplink.sigmf-meta"
    recording = recordings.read(path)
    assert_allclose(recording.samples, sigmf.sigmffile.fromfile(path).read_samples())
    assert recording.metadata.frequency_hz == 832344126
    assert recording.metadata.started_at.isoformat() == "2025-11-15T17:34:32.232000+00:00"
    assert recording.warnings == []


@needs_shared
def test_files_that_fail_strict_validation():
    for name in ("0x0", "0x1"):
        data = SHARED / "iqengine_vita49" / f"{name}.sigmf-data"
        assert_array_equal(recordings.read(data).samples, np.fromfile(data, np.complex64))
    for name, cause in (("sample", "real-valued"), ("minimal", "missing")):
        with pytest.raises(InputError, match=cause):
            recordings.read(SHARED / "sigmf_rs" / name)
