"""`testbed compare`."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

from testbed import analysis, recordings
from testbed.cli import app
from tests.analysis.scenes import simulate
from tests.plugins import EXAMPLES

TRACKER = f"mine={EXAMPLES}/phase_tracker.py:receive"


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("compare") / "one.sigmf-meta"
    recordings.write(path, *simulate(16, snr_db=22))
    return path


def compare(path, receivers, *options):
    return CliRunner().invoke(app, ["compare", str(path), "--receivers", receivers, *options])


def test_it_agrees_with_two_replays(path):
    found = json.loads(compare(path, f"joint,{TRACKER}", "--at-ber", "0.06", "--json").stdout)
    joint, mine = (analysis.replay(path, name).result for name in ("joint", TRACKER))
    (row,), (gain,) = found["comparisons"], found["snr_gains"]
    assert (row["receiver"], row["baseline"], row["packets"]) == ("mine", "joint", 16)
    assert row["ber_ratio"] == pytest.approx(mine.ber / joint.ber)
    assert row["mse_g_db"] == pytest.approx(10 * np.log10(mine.mse.g / joint.mse.g))
    assert row["mse_g_db_low"] < row["mse_g_db"] < row["mse_g_db_high"]
    assert -3 < gain["snr_gain_db"] < 0
    assert not gain["snr_gain_significant"]  # 16 packets cannot rule out a BER of 0.1


def test_a_receiver_that_fails_is_left_out(path, tmp_path):
    (tmp_path / "bad.py").write_text("def receive(packet, link):\n    return 1 / 0\n")
    done = compare(path, f"joint,{tmp_path}/bad.py:receive,genie", "--at-ber", "1e-6")
    assert "bad.py, line 2" in str(done.exception)
    assert "genie     joint" in done.stdout
    assert "No SNR gain" in done.stdout
    assert "at least two" in str(compare(path, "joint,joint").exception)
