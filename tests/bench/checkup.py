"""Runs `testbed doctor` and `testbed calibrate` on edited copies of the shipped benches."""

import json
import socket

from typer.testing import CliRunner

from testbed import files
from testbed.cli import app
from testbed.radios.shipped import locate


def write_bench(folder, name="sim", **changes):
    """A value of None deletes its key."""
    document = files.read_document(locate(name, "benches"))
    for key, value in changes.items():
        if isinstance(value, dict):
            value = {k: v for k, v in (document.get(key, {}) | value).items() if v is not None}
        document[key] = value
    path = folder / "bench.toml"
    path.write_text(files.dump_toml({k: v for k, v in document.items() if v is not None}))
    return path


def invoke(command, bench, *options, testbed=None):
    """With no `testbed`, the service's address is a port of our own where nothing listens."""
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        service = ["--url", f"http://127.0.0.1:{closed.getsockname()[1]}"]
        if testbed is not None:
            service = ["--url", testbed.url, "--token", testbed.token]
        arguments = [command, "--bench", str(bench), *service, *options]
        return CliRunner().invoke(app, arguments, catch_exceptions=False)


def doctor(bench, *options, testbed=None):
    """The checks by name."""
    result = invoke("doctor", bench, "--json", *options, testbed=testbed)
    report = json.loads(result.stdout)
    assert report["ok"] == (result.exit_code == 0)
    assert report["ok"] == all(check["status"] != "failed" for check in report["checks"])
    return {check["name"]: check for check in report["checks"]}


def calibrate(bench, testbed=None):
    return json.loads(invoke("calibrate", bench, "--json", testbed=testbed).stdout)
