"""The Python reference builds, and holds every public name."""

import re
import subprocess
import sys
from importlib import import_module

import pytest

from scripts.reference import MODULES
from tests.docs.pages import ROOT


@pytest.mark.slow
def test_the_reference_builds_with_every_public_name(tmp_path):
    subprocess.run([sys.executable, ROOT / "scripts" / "reference.py", tmp_path], check=True)
    assert (tmp_path / "index.html").exists()
    for module in MODULES:
        page = (tmp_path / f"{module.replace('.', '/')}.html").read_text("utf-8")
        names = getattr(import_module(module), "__all__", ())
        assert [name for name in names if f'id="{name}"' not in page] == []
    assert "hcrlb(h, g, training" in plain((tmp_path / "testbed" / "phy.html").read_text("utf-8"))


def plain(html):
    return re.sub(r"<[^>]*>", "", html)
