"""A program written against any release must still run."""

import json
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest
from typer.testing import CliRunner

import testbed
from testbed._moved import _MOVED
from testbed.cli import app
from tests.released import surface


@pytest.fixture(
    params=sorted(Path(__file__).parent.glob("*/surface.json")), ids=lambda p: p.parent.name
)
def released(request):
    return json.loads(request.param.read_text())


def calls_still_work(then, now):
    """Whether every call that fitted the parameters `then` fits those of `now`."""
    by_position = [[p.rstrip("=") for p in side if p[0] != "*"] for side in (then, now)]
    names = [{p.strip("*=") for p in side} for side in (then, now)]
    needed = [{p.lstrip("*") for p in side if p[-1] != "="} for side in (then, now)]
    in_place = by_position[1][: len(by_position[0])] == by_position[0]
    return in_place and names[0] <= names[1] and needed[1] <= needed[0]


@pytest.mark.parametrize(
    ("now", "works"),
    [
        ("a b= *c= *d=", True),
        ("a= b= c=", True),
        ("b= a *c=", False),
        ("a b *c=", False),
        ("a *b= *c=", False),
        ("a b=", False),
        ("a b= *c= *d", False),
    ],
)
def test_a_changed_signature_is_noticed(now, works):
    assert calls_still_work(["a", "b=", "*c="], now.split()) == works


def test_every_module_name_and_argument_is_still_there(released):
    for path, names in released["python"].items():
        module = import_module(path)
        for name, then in names.items():
            now = surface.members(getattr(module, name))
            for member, parameters in then.items():
                assert member in now, f"{path}.{name}.{member}"
                assert calls_still_work(parameters, now[member]), f"{path}.{name}.{member}"


@pytest.mark.parametrize("kind", ["commands", "routes"])
def test_every_flag_route_and_field_is_still_there(released, kind):
    now = getattr(surface, kind)()
    for name, offered in released[kind].items():
        assert set(offered) - set(now[name]) == set(), name


def test_an_old_path_gives_the_same_objects_as_the_new_one():
    root = Path(testbed.__file__).parent
    for old, new in _MOVED.items():
        assert not (root / f"{old.replace('.', '/')}.py").exists(), "the table would hide it"
        then, now = import_module(f"testbed.{old}"), import_module(f"testbed.{new}")
        if new.startswith(f"{old}."):
            classes = [name for name in vars(now) if name[0].isupper()]
            assert all(getattr(then, name) is getattr(now, name) for name in classes)
        else:
            assert then is now


def test_the_old_paths_load_nothing_at_start_up():
    code = "import sys, testbed; print(*sorted(m for m in sys.modules if 'testbed.' in m))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "testbed._moved\n"


def test_the_command_states_its_version():
    assert CliRunner().invoke(app, ["--version"]).output == f"testbed {testbed.__version__}\n"
