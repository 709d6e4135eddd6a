"""Whatever is in a file, the reader gives finite samples or an `InputError`."""

import copy
import gzip
import io
import json
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy.io import wavfile

from testbed import recordings
from testbed.errors import InputError
from tests.recordings import other_tools

quick = settings(
    max_examples=150,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
FIXTURE = Path(__file__).parent / "versions" / f"v{recordings.FORMAT_VERSION}"
DATA = recordings.data_path(FIXTURE).read_bytes()
DOCUMENT = json.loads(recordings.meta_path(FIXTURE).read_text())
CORE = {
    "global": {
        "core:datatype": "ci16_le",
        **dict.fromkeys(["core:sample_rate", "core:num_channels", "core:offset"], 1),
        **dict.fromkeys(["core:trailing_bytes", "core:dataset", "core:sha512"]),
    },
    "captures": [
        {f"core:{key}": n for key in ("sample_start", "header_bytes", "global_index", "frequency")}
        for n in (4, 8)
    ],
}
values = st.recursive(
    st.none() | st.booleans() | st.integers(-2, 99) | st.integers() | st.floats() | st.text(),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(), inner, max_size=2),
    max_leaves=3,
)


def read_or_refuse(path, **options):
    try:
        recording = recordings.read(path, **options)
        samples = recording.samples
    except InputError:
        return
    assert samples.dtype == np.complex64
    assert samples.shape == (recording.length,)
    assert np.isfinite(samples).all()


def places(node):
    for key in range(len(node)) if isinstance(node, list) else node:
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


@pytest.mark.parametrize("original", [DOCUMENT, CORE], ids=["ours", "foreign"])
@quick
@given(data=st.data())
def test_any_value_anywhere_in_the_metadata(tmp_path, original, data):
    document = copy.deepcopy(original)
    spots = list(places(document))
    for index in data.draw(st.lists(st.integers(0, len(spots) - 1), min_size=1, max_size=2)):
        node, key = spots[index]
        node[key] = data.draw(values)
    (tmp_path / "x.sigmf-meta").write_text(json.dumps(document))
    (tmp_path / "x.sigmf-data").write_bytes(DATA)
    read_or_refuse(tmp_path / "x")


def container(suffix):
    file = io.BytesIO()
    members = {"x.sigmf-meta": json.dumps(CORE).encode(), "x.sigmf-data": DATA}
    if suffix == "npy":
        np.save(file, np.ones((2, 9), np.complex64))
    elif suffix == "wav":
        wavfile.write(file, 8000, np.ones((9, 2), np.int16))
    elif suffix == "zip":
        with zipfile.ZipFile(file, "w") as archive:
            for name, data in members.items():
                archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    else:
        with tarfile.open(fileobj=file, mode="w:xz" if suffix == "xz" else "w") as archive:
            for name, data in members.items():
                info = tarfile.TarInfo(name)
                info.size = len(data)
                archive.addfile(info, io.BytesIO(data))
    return file.getvalue().rstrip(b"\0") + bytes(8)


@pytest.mark.parametrize("suffix", ["npy", "wav", "zip", "sigmf", "xz"])
def test_damaged_containers(tmp_path, suffix):
    original = container(suffix)
    positions = st.integers(0, len(original) - 1)

    @quick
    @given(st.dictionaries(positions, st.integers(0, 255), max_size=3), st.none() | positions)
    def check(changes, cut):
        damaged = bytes(changes.get(n, byte) for n, byte in enumerate(original))
        (tmp_path / f"x.{suffix}").write_bytes(damaged[:cut])
        read_or_refuse(tmp_path / f"x.{suffix}", channel=0)

    check()


@quick
@given(
    runs=st.lists(st.tuples(st.integers(0, 9), st.integers(1, 20)), min_size=1, max_size=5),
    channels=st.integers(1, 3),
    block=st.integers(1, 30),
)
def test_any_layout_in_any_blocks(pair, runs, channels, block):
    frames = np.arange(100 * channels, dtype=np.complex64).reshape(-1, channels)
    data, captures, start = b"", [], 0
    for header, count in runs:
        captures.append({"sample_start": start, "header_bytes": header})
        data += b"\xff" * header + frames[start : start + count].tobytes()
        start += count
    path = pair(data, captures=captures, num_channels=channels)
    blocks = recordings.open_recording(path, channel=channels - 1).blocks(block)
    assert_array_equal(np.concatenate(list(blocks)), frames[:start, -1])


COUNTS = np.arange(-12, 12, dtype="<i2").reshape(-1, 2)
SINK = other_tools.meta_sink_header(24, rx_freq=1e9), other_tools.meta_sink_header(24, 1.0)
OTHER_TOOLS = {
    "kiwi.wav": other_tools.kiwi_wav(COUNTS, 4),
    "x.wv": other_tools.wv(COUNTS),
    "x.vrt": b"".join(other_tools.vita49(COUNTS, 2)),
    "x.dat": COUNTS[:6].tobytes().join([*SINK, b""]),
    "x.dat.hdr": b"".join(SINK),
    "x.csv": b"\xef\xbb\xbf,I,Q\n" + b'0,"1",2.5\n1,-3,4e1\n2,5,6\n',
    "x.txt": other_tools.oscilloscope_vsa(COUNTS).decode().encode("utf-16"),
    "x.npy": other_tools.npy(COUNTS, COUNTS),
    "x.npz": other_tools.npz(i=COUNTS[:, 0], q=COUNTS[:, 1], fs=2e6),
    "x.sc16.gz": gzip.compress(COUNTS.tobytes(), mtime=0),
    "x.sigmf-collection": b'{"collection": {"core:streams": [{"name": "x"}]}}',
}


@pytest.mark.parametrize("name", OTHER_TOOLS)
@pytest.mark.parametrize("trials", [80, pytest.param(2000, marks=pytest.mark.slow)])
def test_any_bytes_in_other_tools_files(tmp_path, pair, name, trials):
    """Runs of bytes are replaced, inserted and deleted, so the damage gets past the first mark."""
    pair(DATA)
    (tmp_path / "x.dat").write_bytes(COUNTS.tobytes())
    path, rng = tmp_path / name, np.random.default_rng(trials)
    path.write_bytes(OTHER_TOOLS[name])
    options = {"datatype": "ci16_be"} if name == "x.vrt" else {}
    assert recordings.read(path, **options).length
    for _ in range(trials):
        damaged = bytearray(OTHER_TOOLS[name])
        for _ in range(rng.integers(1, 4)):
            at, old = rng.integers(len(damaged) + 1), rng.choice([0, 1, 1, 1, 4, 8, 999])
            new = rng.choice([old % 999, old % 999, rng.integers(9)])
            damaged[at : at + old] = [rng.bytes(new), bytes(new), b"\xff" * new][rng.integers(3)]
        path.write_bytes(damaged)
        read_or_refuse(path, **options)
