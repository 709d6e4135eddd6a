"""The commands that run the service and talk to it."""

import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from typer.testing import CliRunner

from testbed.cli import app
from testbed.client import Client, ServiceError
from testbed.errors import InputError
from tests.needs import make_certificate
from tests.service.rig import PATIENCE_S, TOKEN, until


@pytest.fixture
def run(bench):
    def run(*arguments):
        env = {"TESTBED_URL": bench.url, "TESTBED_TOKEN": TOKEN}
        outcome = CliRunner().invoke(
            app, list(map(str, arguments)), env=env, catch_exceptions=False
        )
        assert outcome.exit_code == 0, outcome.output
        return outcome.stdout

    return run


def test_capture_prints_one_result(run, bench, tmp_path):
    (request := tmp_path / "request.toml").write_text("packets = 9\n[link]\npilots = 4\n", "utf-16")
    options = "--packets", 2, "--frequency", "2.42 GHz", "--constellation", "bpsk"
    result = json.loads(run("capture", "--request", request, *options, "--json"))
    assert (result["packets_sent"], result["bits"]) == (2, 2 * 20 * 48)
    assert Path(result["recording"]).is_file()
    assert bench.client.get(result["id"]).settings["frequency_hz"] == 2.42e9


def test_lists_show_a_users_text_as_text(run):
    assert "BER" in run("capture", "--packets", 1, "--label", "[red]\x1b[2J")
    assert "[red] [2J" in run("captures")
    assert len(json.loads(run("nodes", "--json"))["nodes"]) == 3
    assert "Ready" in run("nodes")


def test_stop_ends_one_capture_or_everything(run, bench):
    first, second = (run("capture", "--continuous", "--no-wait").strip() for _ in range(2))
    until(lambda: bench.client.get(first).progress.samples_recorded)
    run("stop", first)
    assert bench.client.wait(first).state == "done"
    assert json.loads(run("stop", "--json"))["cancelled"] == [second]


def test_mistakes_get_a_plain_error(run, bench):
    with pytest.raises(InputError, match="packets"):
        run("capture", "--packets", 0)
    with pytest.raises(ServiceError, match="token is wrong"):
        run("nodes", "--token", "wrong")
    with pytest.raises(InputError, match="must look like"):
        run("nodes", "--url", bench.url.removeprefix("http://"))


def test_serve_sim_over_tls_from_start_to_sigterm(tmp_path, monkeypatch):
    env = {name: value for name, value in os.environ.items() if not name.startswith("TESTBED_")}
    command = [sys.executable, "-m", "testbed.cli", "serve", "--sim", "--port", "0"]
    certificate, key = make_certificate(tmp_path)
    command += ["--tls-cert", certificate, "--tls-key", key]
    with (
        (tmp_path / "log").open("w") as log,
        subprocess.Popen(
            command, cwd=tmp_path, env=env, stdout=subprocess.PIPE, stderr=log
        ) as serve,
    ):
        try:
            told = "".join(serve.stdout.readline().decode() for _ in range(3))
            url, token = re.search(r"at (\S+),", told)[1], re.search(r"TOKEN=(\S+)", told)[1]
            monkeypatch.setenv("TESTBED_DATA", str(tmp_path / "captures"))
            monkeypatch.delenv("TESTBED_TOKEN", raising=False)
            with Client(url, ca_file=certificate) as client:  # the token is in the data folder
                capture = client.capture(packets=5, seed=1)
                result, replayed = capture.result, client.replay(capture.id).result
            children = psutil.Process(serve.pid).children()
        finally:
            serve.send_signal(signal.SIGTERM)
        assert serve.wait(PATIENCE_S) == 0
    assert (result.packets_found, result.mse_reference) == (5, "truth")
    assert url.startswith("https://")
    assert replayed == result
    assert [child.is_running() for child in children] == [False] * 4
    assert token not in (tmp_path / "log").read_text()
    assert not (tmp_path / "captures" / "service.json").exists()
