"""The README's way from a receiver's file to a figure, run as it is printed."""

import csv
import json
import os
import re
import shlex
import shutil
import subprocess
import sys

import pytest

from tests.docs.pages import ROOT, blocks


@pytest.mark.slow
@pytest.mark.timeout(1800)
def test_fifteen_lines_and_three_commands_give_the_figure(tmp_path):
    section = (ROOT / "README.md").read_text("utf-8").split("## Your own receiver")[1]
    code = blocks("README.md", "python")[0].text
    (commands,) = (block.text for block in blocks("README.md", "sh") if block.tag == "apart")
    assert (len(code.splitlines()), len(commands.splitlines())) == (15, 3)
    (tmp_path / "mine.py").write_text(code)
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    env = {name: value for name, value in os.environ.items() if not name.startswith("TESTBED_")}
    shorter = (["--max-captures", "2"], ["--workers", "1"], [])
    for line, options in zip(commands.splitlines(), shorter, strict=True):
        arguments = [sys.executable, "-m", "testbed.cli", *shlex.split(line, comments=True)[1:]]
        subprocess.run(arguments + options, cwd=tmp_path, env=env, check=True)

    pdf = tmp_path / re.search(r"`(\S+\.pdf)`", section)[1]
    assert pdf.read_bytes().startswith(b"%PDF")
    with pdf.with_suffix(".csv").open(encoding="utf-8") as file:
        series = [row["series"] for row in csv.DictReader(file)]
    assert sorted(series) == sorted(["mine.py:receive", "paper", "joint", "HCRLB"] * 4)
    pairs = json.loads((pdf.parent / "comparisons.json").read_text())
    assert all(0.8 < row["ber_ratio"] < 3 for row in pairs)
