"""The two pages on extending the testbed, followed as a reader would."""

import contextlib
import json
import re
import subprocess
import sys
import tomllib
from types import SimpleNamespace

import pytest

from testbed.cli import campaign_bulk
from testbed.client.campaigns import Campaigns
from testbed.phy.receivers import registry
from tests.bench.checkup import doctor
from tests.docs import pages
from tests.docs.pages import ROOT, run
from tests.service.rig import TOKEN, Rig

HERE = SimpleNamespace(map=lambda function, tasks: ((task, function(task)) for task in tasks))


def blocks(page, language):
    return [block.text for block in pages.blocks(f"docs/{page}", language)]


def entry_points(page):
    ((group, offers),) = tomllib.loads(blocks(page, "toml")[0])["project"]["entry-points"].items()
    return f"[{group}]\n" + "".join(f"{name} = {value}\n" for name, value in offers.items())


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "captures").symlink_to(ROOT / "captures")
    (tmp_path / "mine.py").write_text(blocks("add-a-receiver.md", "python")[0])
    yield tmp_path
    for module in ("mine", "my_radio"):
        sys.modules.pop(module, None)


def test_a_receiver_runs_from_its_file_from_python_and_installed(folder, install, capsys):
    command = blocks("add-a-receiver.md", "sh")[0].splitlines()[0]
    from_file = json.loads(run(f"{command} --json"))
    assert from_file["packets_found"] == 8
    assert from_file["ber"] < 1e-3

    exec(blocks("add-a-receiver.md", "python")[1], {})
    assert capsys.readouterr().out.split() == ["mine.py:receive", str(from_file["ber"])]

    install(entry_points("add-a-receiver.md") + "broken = absent:receive\n")
    installed = json.loads(run("testbed replay captures/sample --receiver mine --json"))
    assert (installed["receiver"], installed["measured"]) == ("mine", from_file["measured"])
    (folder / "empty.toml").write_text("frequency_hz = 1e9\noffset_hz = 1e7\nsample_rate_hz = 1e6")
    checks = doctor("empty.toml")
    assert [checks[f"receiver {name}"]["status"] for name in ("mine", "broken")] == [
        "ok",
        "warning",
    ]


def test_a_plan_may_name_files_and_an_edit_is_replayed_afresh(folder, monkeypatch):
    monkeypatch.setattr(campaign_bulk, "chosen_cluster", lambda *_: contextlib.nullcontext(HERE))
    run("testbed init receiver")
    (folder / "plan.toml").write_text(
        'receivers = ["my_receiver.py:receive", "mine.py:receive"]\n'
        "capture = { packets = 4 }\nstop = { max_captures = 2 }"
    )
    rig = Rig(folder / "data", receivers=(registry.find("live=my_receiver.py:receive"),))
    try:
        rig.join_all()
        service = f"--url {rig.url} --token {TOKEN} --json"
        campaign = json.loads(run(f"testbed campaign run plan.toml {service}"))
        assert campaign["plan"]["receivers"] == ["live"]
        replay = f"testbed campaign replay {campaign['id']} --receiver mine.py:receive {service}"
        assert json.loads(run(replay))["replayed"] == 0
        with (folder / "mine.py").open("a") as file:
            file.write("# edited\n")
        again = json.loads(run(replay))
        entries = Campaigns(rig.client).record(campaign["id"]).entries
    finally:
        rig.stop()
    assert again["replayed"] == 2
    assert {e.results["mine.py:receive"].receiver_hash for e in entries} == {again["receiver_hash"]}


def test_a_radio_is_added_and_passes_the_doctor(folder, install):
    for command in [*blocks("add-a-radio.md", "sh")[0].splitlines(), "testbed init sim"]:
        run(command)
    install(entry_points("add-a-radio.md"))
    assert "myradio" in run("testbed init --list")
    bench, table = folder / "bench.toml", blocks("add-a-radio.md", "toml")[1]
    bench.write_text(re.sub(r"\[destination\].*?\n\n", table, bench.read_text(), flags=re.DOTALL))
    checks = doctor(bench)
    assert "example radio" in checks["destination radio"]["detail"]
    assert checks["second hop"]["status"] == "ok"


@pytest.mark.slow
def test_the_example_radio_passes_the_contract_tests(folder, install):
    for command in ("testbed init driver-profile", "testbed init sim"):
        run(command)
    install(entry_points("add-a-radio.md"), "my_radio.py")
    bench, emulated = folder / "bench.toml", '"my_radio.toml"\nemulated = true'
    bench.write_text(
        bench.read_text().replace('"simulated"', emulated).replace('"stream"', '"store"')
    )
    options = ["tests/radios/test_contract.py", "--bench", bench, "--role", "relay"]
    command = [sys.executable, "-m", "pytest", *options]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
    assert int(re.search(r"(\d+) passed", done.stdout)[1]) >= 11
