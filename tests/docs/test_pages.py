"""The README and the pages name only what exists, and their examples run."""

import json
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import typer

from testbed.cli import app
from testbed.client import Client
from testbed.service.config import Config
from testbed.service.http.app import create_app
from tests.docs import pages
from tests.docs.pages import PAGES, ROOT

TAGS = {"", "slow", "apart", "elsewhere"}
OTHER_PROGRAMS_OPTIONS = {"--batch", "--type"}  # of scripts/soak, and of UHD's examples
# What makes a long command short. An option given twice takes its last value.
SHORTER = {
    "simulate": "--trials 2",
    "waveform": "--packets 10",
    "capture": "--packets 10",
    "demo": "--packets 10",
    "campaign run": "--packets 4 --max-captures 1",
    "campaign report": "--twin-packets 10",
    "delete": "--yes",
}


def mistakes(text):
    """The subcommands and options in a `testbed` command that the command line does not have."""
    command, words = typer.main.get_command(app), shlex.split(text)[1:]
    while hasattr(command, "commands") and words and not words[0].startswith("-"):
        if words[0] not in command.commands:
            return [words[0]]
        command = command.commands[words.pop(0)]
    known = {"--help"}.union(*({*p.opts, *p.secondary_opts} for p in command.params))
    return [word for word in words if word.startswith("--") and word.split("=")[0] not in known]


def test_a_wrong_command_or_option_is_noticed():
    assert mistakes("testbed campaign run plan.toml --dry-run --wet-run") == ["--wet-run"]
    assert mistakes("testbed campaign walk") == ["walk"]


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_to_a_file_and_a_heading(page):
    broken = []
    for link in (link for link in pages.links(page) if "://" not in link):
        path, _, anchor = link.partition("#")
        target = ((ROOT / page).parent / path).resolve() if path else ROOT / page
        if not target.exists() or (anchor and anchor not in pages.anchors(target)):
            broken.append(link)
    assert broken == []


def test_the_readme_leads_to_every_page():
    linked = {link.partition("#")[0] for link in pages.links("README.md")}
    assert set(PAGES) - linked == {"README.md"}


@pytest.mark.parametrize("page", PAGES)
def test_commands_and_paths_exist_and_code_parses(page):
    said = [*pages.spans(page), *(c for b in pages.blocks(page, "sh") for c in b.commands())]
    assert {c: m for c in said if c.startswith("testbed ") and (m := mistakes(c))} == {}
    folders = "benchmarks|docs|examples|firmware_configs|scripts|testbed|tests"
    paths = re.findall(rf"(?<![\w/.-])(?:{folders})/[a-z_][\w./-]*", " ".join(said))
    assert [path for path in paths if not (ROOT / path).exists()] == []
    readers = {"json": json.loads, "toml": tomllib.loads, "python": compile_python}
    for block in pages.blocks(page):
        assert block.tag in TAGS
        readers.get(block.language, str)(block.text)


def compile_python(text):
    return compile(text, "<example>", "exec")


def options(command):
    own = {option for p in command.params for option in (*p.opts, *p.secondary_opts)}
    return own.union(*map(options, getattr(command, "commands", {}).values()))


def test_options_and_routes_named_in_sentences_exist(tmp_path):
    known = options(typer.main.get_command(app)) | OTHER_PROGRAMS_OPTIONS
    service = create_app(Config(tmp_path))
    service.state.folder.unlock()
    routes = [
        (method.upper(), re.sub(r"{.*?}", "[^/]+", path.removeprefix("/api/v1")))
        for path, methods in service.openapi()["paths"].items()
        for method in methods
    ]
    unknown = []
    for page, span in [(name, code) for name in PAGES for code in pages.spans(name)]:
        if span.startswith("--") and span.split()[0] not in known:
            unknown.append((page, span))
        asked = re.match(r"(GET|POST|PUT|DELETE) (?:/api/v1)?(/[^\s?[]*)", span)
        if asked and not any(m == asked[1] and re.fullmatch(r, asked[2]) for m, r in routes):
            unknown.append((page, span))
    assert unknown == []


def test_the_architecture_page_shows_the_layers_that_are_checked():
    contracts = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]
    shown = [
        [re.split(r"\s{2,}", line)[0] for line in block.text.splitlines()]
        for block in pages.blocks("docs/architecture.md", "text")
    ]
    for contract in contracts["contracts"]:
        assert contract["layers"] in shown


class Reader:
    """Types in a page's examples from top to bottom. `ID` stands for the newest capture."""

    def __init__(self, url=None):
        self.url = url
        self.names = {"__name__": "__main__"}
        self.functions = []

    def follow(self, page, tags):
        for block in (block for block in pages.blocks(page) if block.tag in tags):
            if block.language == "python":
                exec(compile_python(block.text), self.names)
                if "\ndef receive(" in block.text:
                    Path("mine.py").write_text(block.text)
            elif block.language == "sh":
                for command in block.commands():
                    self.type_in(command)
            elif saved := re.match(r"# (\S+\.toml)\n", block.text):
                Path(saved[1]).write_text(block.text)

    def type_in(self, command):
        if command.startswith(("testbed serve", "export TESTBED_", "source ", "cd ")):
            return  # The fixtures have done it.
        if re.match(r"\w+\(\) {", command):
            self.functions.append(command.replace("http://127.0.0.1:8000", self.url))
            return
        command = self.with_ids(command)
        if command.startswith("testbed "):
            for name, options in SHORTER.items():
                if command.split()[1:][: len(name.split())] == name.split():
                    command += f" {options}"
            pages.run(command)
        else:
            script = "\n".join([*self.functions, re.sub(r"^python\b", sys.executable, command)])
            done = subprocess.run(["bash", "-ec", script], capture_output=True, text=True)
            assert done.returncode == 0, f"{command}\n{done.stdout}{done.stderr}"

    def with_ids(self, command):
        if not re.search(r"\bID\b", command):
            return command
        with Client() as client:
            if "campaign" in command:
                newest = client.request("GET", "/campaigns").json()["items"][0]["id"]
            else:
                newest = client.wait(next(iter(client.captures())).id).id
        return re.sub(r"\bID\b", newest, command)


def having(tag):
    return [
        page
        for page in PAGES
        if any(b.tag == tag and b.language in ("sh", "python") for b in pages.blocks(page))
    ]


@pytest.mark.parametrize("page", having(""))
def test_the_quick_examples_run(page, checkout, no_workers):
    Reader().follow(page, {""})


@pytest.mark.slow
@pytest.mark.parametrize("page", having("slow"))
def test_all_the_examples_run_beside_a_testbed(page, checkout, no_workers, testbed, monkeypatch):
    monkeypatch.setenv("TESTBED_URL", testbed.url)
    monkeypatch.setenv("TESTBED_TOKEN", testbed.token)
    testbed.client.capture(packets=4)
    Reader(testbed.url).follow(page, {"", "slow"})
