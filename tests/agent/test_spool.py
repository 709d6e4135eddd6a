"""A spool whose agent is killed while it deletes a stored recording."""

from pathlib import Path

import numpy as np
import pytest

from testbed.agent.spool import Spool


@pytest.mark.parametrize("deletions", range(1, 6))
def test_the_next_process_clears_what_a_kill_left(tmp_path, monkeypatch, deletions):
    spool = Spool(tmp_path)
    recording = spool.create("capture-1")
    recording.append(np.ones(100, np.complex64))
    recording.finish(None, False)
    unlink, done = Path.unlink, []

    def unlink_until_killed(path, **options):
        unlink(path, **options)
        done.append(path)
        if len(done) == deletions:
            raise SystemExit

    monkeypatch.setattr(Path, "unlink", unlink_until_killed)
    with pytest.raises(SystemExit):
        spool.remove(recording)
    monkeypatch.undo()
    later = Spool(tmp_path)
    for again in later.left_over():
        assert again.finished.sha512 == recording.finished.sha512  # so the service says `Stored`
        later.remove(again)
    assert not list(tmp_path.iterdir())
