import errno
import os

import pytest

from testbed import files, recordings
from testbed.errors import InputError
from testbed.files import _flusher


def test_a_file_is_synced_only_once_it_has_grown_for_a_while(tmp_path, monkeypatch):
    path, synced = tmp_path / "samples", []
    path.write_bytes(bytes(5))
    monkeypatch.setattr(os, "fsync", lambda file: synced.append(os.fstat(file).st_size))
    for interval_s, expected in ((3600, []), (0, [5])):
        monkeypatch.setattr(_flusher, "_INTERVAL_S", interval_s)
        flusher = files.Flusher(path)
        flusher.grew()
        flusher.wait()
        assert synced == expected


@pytest.mark.parametrize("failures", [1, 100])
def test_a_failed_sync_keeps_a_recording_from_being_called_whole(tmp_path, monkeypatch, failures):
    monkeypatch.setattr(_flusher, "_INTERVAL_S", 0)
    errors, fsync = [OSError(errno.EIO, "Input/output error")] * failures, os.fsync

    def failing(file):
        if errors and os.path.samestat(os.fstat(file), (tmp_path / "a.sigmf-data").stat()):
            raise errors.pop()
        fsync(file)

    with recordings.Writer.create(tmp_path / "a", recordings.Metadata()) as writer:
        monkeypatch.setattr(os, "fsync", failing)
        writer.append(bytes(80))
        with pytest.raises(OSError, match="Input/output"):
            writer.finish()
        writer.finish()
    stored = recordings.read(writer.path).metadata
    assert (stored.status, stored.sha512) == ("partial", None)
    assert "Input/output" in stored.partial_reason
    with pytest.raises(InputError, match="may not hold every sample"):
        recordings.Writer.resume(writer.path)
