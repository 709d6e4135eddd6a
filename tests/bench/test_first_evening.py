"""A new user's first commands, as docs/hardware.md gives them, on each kind of emulated bench."""

import json
import re
import shlex
from pathlib import Path

import pytest

from testbed import files
from tests.docs import pages
from tests.needs import needs

MANUAL = pages.blocks("docs/hardware.md")
OLD_PLUTOS = {"source": {"firmware": "v0.28"}, "relay": {"firmware": "v0.32"}}


def run(command, *options):
    assert any(f"testbed {command}" in block.text for block in MANUAL)
    return pages.run(shlex.join(["testbed", *command.split(), *options]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "changes", "versions"),
    [
        ("pluto-emulated", OLD_PLUTOS, r"firmware v0\.28.*libiio 0\."),
        ("n210-emulated", {}, r"N210.*firmware \d.*UHD \d"),
        ("mixed-emulated", {}, r"firmware v0\.38.*libiio 0\."),
    ],
)
def test_from_the_bench_file_to_a_report(
    tmp_path, monkeypatch, start_testbed, name, changes, versions
):
    needs(name)
    monkeypatch.chdir(tmp_path)
    run("init", name)
    bench = files.read_document("bench.toml")
    bench |= {role: bench[role] | keys for role, keys in changes.items()}
    Path("bench.toml").write_text(files.dump_toml(bench))
    testbed = start_testbed(tmp_path / "bench.toml")
    monkeypatch.setenv("TESTBED_URL", testbed.url)
    monkeypatch.setenv("TESTBED_TOKEN", testbed.token)

    assert re.search(f"source radio .*{versions}", run("doctor"))
    assert "from now on: source, relay, destination" in run("calibrate")
    assert "All well" in run("doctor")
    capture = json.loads(run("capture", "--json"))
    result = capture.get("result", capture)
    assert result["packets_found"] == result["packets_sent"] > 0
    assert result["ber"] < 0.02

    Path("first.toml").write_text(next(b.text for b in MANUAL if b.text.startswith("name = ")))
    run("campaign run first.toml")
    (campaign,) = testbed.client.request("GET", "/campaigns").json()["items"]
    assert campaign["state"] == "done"
    run("campaign report", "--workers", "1", "--twin-packets", "20")
    (page,) = Path("reports").glob("*/*.html")
    assert "First sweep" in page.read_text()
    assert testbed.transmitters() == {}
