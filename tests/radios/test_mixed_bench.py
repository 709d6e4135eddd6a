import json
import subprocess
import sys

import pytest

from testbed import recordings
from tests.needs import needs


@pytest.mark.timeout(900)
def test_the_demo_runs_the_whole_chain_through_both_real_drivers(tmp_path):
    needs("pluto")
    needs("usrp")
    demo = [sys.executable, "-m", "testbed.cli", "demo", "--radio", "mixed-emulated"]
    options = ["--data", tmp_path, "--packets", "20", "--json"]
    result = json.loads(subprocess.check_output([*demo, *options]))
    assert result["packets_found"] == result["packets_sent"] == 20
    assert result["ber"] < 0.02
    radios = recordings.read_metadata(result["recording"]).radios
    drivers = [radios[role]["driver"] for role in ("source", "relay", "destination")]
    assert drivers == ["pluto", "usrp", "pluto"]
    assert radios["source"]["tx"]["frequency_hz"] == 2.41e9 - 2  # as read back, not as asked for
