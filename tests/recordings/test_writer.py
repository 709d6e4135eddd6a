import hashlib
import json
import signal
import subprocess
import sys
import warnings
from datetime import UTC, datetime

import numpy as np
import pytest
import sigmf
from numpy.testing import assert_array_equal

from testbed import __version__, errors, phy, recordings
from testbed.errors import InputError
from testbed.recordings import Event, Gap, Metadata, Writer

FULL = Metadata(
    sample_rate_hz=1e6,
    frequency_hz=2.45e9,
    started_at=datetime(2026, 1, 2, 3, 4, 5, 6, UTC),
    description="Bench by the window, 5 µs",
    link=phy.Link.preset("paper", constellation="16qam"),
    payload_seed=7,
    packets_sent=3,
    cyclic=True,
    relay_mode="store",
    radios={"relay": {"tx_gain_db": -30.25, "serial": None}},
    gaps=[Gap(sample=0), Gap(sample=100, lost=5, reason="overflow"), Gap(sample=200, lost=0)],
    events=[
        Event(kind="late", role="relay"),
        Event(kind="clipping", sample=9, count=2, detail="I"),
    ],
    clipped_samples=2,
    simulated=True,
    capture_id="c1",
    request={"packets": 3},
    context={"campaign": "night"},
)


def test_what_we_write_comes_back_and_opens_in_the_sigmf_package(tmp_path, noise):
    path = recordings.write(tmp_path / "run.1", noise(), FULL)
    checksum = hashlib.sha512(noise()).hexdigest()
    recording = recordings.read(path)
    assert recording.metadata == FULL.replace(sha512=checksum, software_version=__version__)
    assert recording.warnings == []
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        sigmf.validate.validate(json.loads(path.read_text()))
    assert_array_equal(sigmf.sigmffile.fromfile(path).read_samples(), noise())


def test_other_tools_see_gaps_as_jumps_of_the_global_index(tmp_path, noise):
    gaps = [Gap(sample=100, lost=5), Gap(sample=200, lost=7)]
    path = recordings.write(tmp_path / "x", noise(), Metadata(gaps=gaps))
    captures = sigmf.sigmffile.fromfile(path).get_captures()
    assert [capture.get("core:global_index") for capture in captures] == [None, 105, 212]


def test_a_reader_follows_the_writer(tmp_path, noise):
    x = noise()
    with Writer.create(tmp_path / "x", FULL.replace(gaps=())) as writer:
        reader = recordings.open_recording(writer.path)
        assert (reader.length, reader.metadata.status) == (0, "recording")
        writer.append(x[:100])
        writer.update(gaps=[Gap(sample=100)])
        writer.append(x[100:300])
        reader.refresh()
        assert_array_equal(reader.samples, x[:300])
        assert reader.metadata.gaps == (Gap(sample=100),)
        writer.append(x[300:])
        writer.finish()
    reader.refresh()
    assert_array_equal(reader.samples, x)
    assert (reader.metadata.status, reader.warnings) == ("whole", [])


def test_chunks_may_repeat_but_not_differ_or_leave_a_hole(tmp_path, noise):
    x = noise()
    with Writer.create(tmp_path / "x", Metadata()) as writer:
        assert writer.append(x[:100], at=0) == 100
        assert writer.append(bytes(x[:50]), at=0) == 100
        assert writer.append(x[60:200], at=60) == 200
        for chunk, at, cause in (
            (x, 201, "cannot follow"),
            (-x, 0, "differ"),
            (b"1", 200, "whole"),
        ):
            with pytest.raises(InputError, match=cause):
                writer.append(chunk, at=at)
        assert writer.finish(sha512=hashlib.sha512(x[:200]).hexdigest()).status == "whole"
    assert_array_equal(recordings.read(writer.path).samples, x[:200])


def test_a_killed_writer_is_resumed(tmp_path):
    code = """if True:
        import os, signal, sys, numpy as np
        from testbed.recordings import Metadata, Writer, data_path
        writer = Writer.create(sys.argv[1], Metadata(capture_id="c"))
        writer.append(np.arange(100))
        with open(data_path(writer.path), "ab") as file:
            file.write(b"cut")
        os.kill(os.getpid(), signal.SIGKILL)
    """
    path = tmp_path / "x"
    assert subprocess.run([sys.executable, "-c", code, path]).returncode == -signal.SIGKILL
    assert "unfinished" in recordings.read(path).warnings[-1]
    whole = np.arange(200, dtype=np.complex64)
    with Writer.resume(path) as writer:
        assert writer.length == 100
        writer.append(whole[90:], at=90)
        metadata = writer.finish(sha512=hashlib.sha512(whole).hexdigest())
    assert (metadata.status, metadata.capture_id) == ("whole", "c")
    assert_array_equal(recordings.read(path).samples, whole)


def test_a_refused_write_adds_nothing(tmp_path):
    code = """if True:
        import resource, sys, numpy as np
        from testbed.recordings import Metadata, Writer
        writer = Writer.create(sys.argv[1], Metadata())
        resource.setrlimit(resource.RLIMIT_FSIZE, (10_001, 10_001))
        writer.append(np.ones(1000))
        try:
            writer.append(np.zeros(1000))
        except OSError:
            writer.finish(partial_reason="the disk is full")
    """
    subprocess.run([sys.executable, "-B", "-c", code, tmp_path / "x"], check=True)
    recording = recordings.read(tmp_path / "x")
    assert_array_equal(recording.samples, np.ones(1000))
    assert recording.warnings == ["The recording is partial: the disk is full"]


def test_a_wrong_checksum_leaves_it_partial_and_resumable(tmp_path, noise):
    checksum = hashlib.sha512(noise()).hexdigest()
    with Writer.create(tmp_path / "x", Metadata()) as writer:
        writer.append(noise()[:10])
        assert "checksum" in writer.finish(sha512=checksum).partial_reason
    with Writer.resume(writer.path) as writer:
        writer.append(noise(), at=0)
        assert writer.finish(sha512=checksum).status == "whole"


def test_a_recording_is_never_replaced_or_shared(tmp_path, noise):
    with Writer.create(tmp_path / "x", Metadata()) as writer:
        with pytest.raises(errors.TestbedError, match="another writer"):
            Writer.resume(writer.path)
        writer.append(noise())
        writer.finish()
    with pytest.raises(InputError, match="exists"):
        Writer.create(writer.path, Metadata())
    with pytest.raises(InputError, match="finished"):
        Writer.resume(writer.path)
    assert_array_equal(recordings.read(writer.path).samples, noise())


def test_integers_clip_and_never_wrap():
    stored = recordings.encode([1 - 2j], "ci16_le")
    assert np.frombuffer(stored, "<i2").tolist() == [32767, -32768]


def test_many_gaps_are_stored_at_once_but_rewrite_the_metadata_seldom(tmp_path):
    gaps = tuple(recordings.Gap(sample=n, lost=n, reason="overflow") for n in range(300))
    writer = recordings.Writer.create(tmp_path / "x", recordings.Metadata())
    reader, versions = recordings.open_recording(writer.path), set()
    for count in range(1, 301):
        writer.update(gaps=gaps[:count])
        writer.append([1j])
        versions.add(writer.path.stat().st_size)
        if count % 60 == 0:
            reader.refresh()
            assert reader.metadata.gaps == gaps[:count]
    assert len(versions) == 32 + 3  # each of the first 32, and then at 64, 128 and 256
    writer.close()
    with (tmp_path / "x.sigmf-gaps").open("ab") as journal:
        journal.write(b'\n[300, {"sam')  # a crash in the middle of a line
    (archive := tmp_path / "x.sigmf").write_bytes(b"".join(recordings.archive_stream(writer.path)))
    assert recordings.read(archive).metadata.gaps == gaps
    archive.unlink()
    recordings.Writer.resume(writer.path).finish()
    assert recordings.read_metadata(writer.path).gaps == gaps
    assert sorted(path.name for path in tmp_path.iterdir()) == ["x.sigmf-data", "x.sigmf-meta"]


def test_the_quick_checksum_spares_the_slow_one_but_hides_no_damage(tmp_path, noise, monkeypatch):
    with Writer.create(tmp_path / "run", FULL) as writer:
        writer.append(noise())
        writer.finish(context={"xxh128": writer.xxh128})
    with monkeypatch.context() as patch:
        patch.delattr(hashlib, "sha512")
        assert recordings.open_recording(writer.path).metadata.status == "whole"
    data = recordings.data_path(writer.path)
    data.write_bytes(edited := data.read_bytes()[::-1])
    with pytest.raises(InputError, match="changed, damaged or cut short"):
        recordings.open_recording(writer.path)
    old, new = writer.sha512, hashlib.sha512(edited).hexdigest()
    writer.path.write_text(writer.path.read_text().replace(old, new))  # as another tool would
    assert recordings.open_recording(writer.path).metadata.sha512 == new
