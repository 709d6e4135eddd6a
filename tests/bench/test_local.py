"""The demo on each kind of radio, and the promise that no process is left behind."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from testbed import recordings
from testbed.bench.local import LocalTestbed, Process
from testbed.errors import InputError, TestbedError
from tests.agent.rig import until
from tests.needs import needs


def demo(*options):
    command = [sys.executable, "-m", "testbed.cli", "demo", *map(str, options)]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def running(pid):
    """A zombie that nobody has yet collected is not running."""
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True)
    return bool(state.stdout.strip()) and not state.stdout.strip().startswith("Z")


@pytest.mark.timeout(600)  # the first run also compiles the receiver
@pytest.mark.parametrize(
    "radio",
    [
        "sim",
        "pluto-emulated",
        "usrp-emulated",
        pytest.param("soapy-emulated", marks=pytest.mark.slow),
    ],
)
def test_the_demo_gives_a_result_a_recording_and_a_plot(radio, tmp_path):
    needs(radio)
    done = demo("--radio", radio, "--data", tmp_path, "--packets", 30, "--json")
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)

    assert (result["packets_sent"], result["packets_found"]) == (30, 30)
    assert result["bits"] == 30 * 1760
    assert result["ber"] == result["bit_errors"] / result["bits"] < 0.03
    assert result["mse_reference"] == "truth"
    for name in ("h", "g", "phase"):
        assert 0.3 < result["mse"][name] / result["hcrlb"][name] < 4
    assert Path(result["plot"]).read_bytes().startswith(b"\x89PNG")
    metadata = recordings.read(result["recording"]).metadata
    assert (metadata.status, metadata.simulated) == ("whole", True)
    assert metadata.datatype == ("cf32_le" if radio == "soapy-emulated" else "ci16_le")
    assert {each["driver"] for each in metadata.radios.values()} == {radio.split("-")[0]}
    if radio == "pluto-emulated":  # as read back, not as asked for
        assert metadata.radios["source"]["tx"]["frequency_hz"] == 2.41e9 - 2
    assert not list((tmp_path / "local" / "spool").iterdir())


def test_real_radios_are_never_started_by_a_local_testbed(tmp_path):
    with pytest.raises(InputError, match="real radio"):
        LocalTestbed(tmp_path, "plutos")


def test_a_process_that_ends_is_reported_with_its_last_words(tmp_path):
    process = Process("json.tool", [tmp_path / "absent.json"], tmp_path / "tool.log", {})
    process.start()
    assert process.wait(60) != 0
    with pytest.raises(TestbedError, match=r"the tool has stopped: .*absent\.json"):
        process.require_running()


PARENT = """
import sys
from pathlib import Path
from testbed.bench.local.process import Process

children = [Process("idle", [], Path(sys.argv[1], f"{n}.log"), {}) for n in "ab"]
for child in children:
    child.start()
children[1].freeze()
print(*(child.pid for child in children), flush=True)
input()
"""


def test_children_end_with_a_killed_parent_even_if_frozen(tmp_path):
    (tmp_path / "idle.py").write_text("import time\ntime.sleep(120)\n")
    with subprocess.Popen(
        [sys.executable, "-c", PARENT, tmp_path],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
        start_new_session=True,
    ) as parent:
        pids = [int(pid) for pid in parent.stdout.readline().split()]
        assert [running(pid) for pid in pids] == [True, True]
        parent.kill()
    until(lambda: not any(map(running, pids)))
