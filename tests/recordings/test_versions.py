"""Each format ever written stays readable. The files in versions/ are never regenerated."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from testbed import phy, recordings
from testbed.errors import InputError
from testbed.recordings import FORMAT_VERSION, Event, Gap, Writer, _versions

FORMATS = Path(__file__).parent / "versions"


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_version_opens(version):
    recording = recordings.read(FORMATS / f"v{version}")
    metadata = recording.metadata
    assert_array_equal(recording.samples, np.arange(16) * (1 - 1j) / 16)
    assert metadata.link == phy.Link.preset("paper", constellation="16qam")
    assert (metadata.payload_seed, metadata.packets_sent, metadata.status) == (7, 3, "whole")
    assert metadata.gaps == (Gap(sample=8, lost=5, reason="overflow"),)
    assert metadata.events == (Event(kind="clipping", sample=9, count=2, role="destination"),)
    assert metadata.radios["relay"]["tx_gain_db"] == -30.25
    assert metadata.truth is not None


def test_migrations_run_in_order(monkeypatch):
    def step(change):
        def migrate(document):
            document["global"]["testbed:payload_seed"] = change(
                document["global"]["testbed:payload_seed"]
            )
            return document

        return migrate

    steps = {FORMAT_VERSION: step(lambda n: n + 1), FORMAT_VERSION + 1: step(lambda n: n * 10)}
    monkeypatch.setattr(_versions, "MIGRATIONS", _versions.MIGRATIONS | steps)
    monkeypatch.setattr(_versions, "FORMAT_VERSION", FORMAT_VERSION + 2)
    assert recordings.read_metadata(FORMATS / "v1").payload_seed == 80


def test_a_newer_version_is_refused_untouched(tmp_path):
    shutil.copytree(FORMATS, tmp_path, dirs_exist_ok=True)
    meta = tmp_path / "v1.sigmf-meta"
    document = json.loads(meta.read_text())
    document["global"] |= {"testbed:format_version": 99, "testbed:status": "recording"}
    meta.write_text(json.dumps(document))
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for opener in (recordings.read, recordings.read_metadata, Writer.resume):
        with pytest.raises(InputError, match="format 99 by a newer testbed"):
            opener(meta)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
