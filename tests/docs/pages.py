"""The README and the pages under docs/, read as a Markdown viewer reads them."""

import re
import shlex
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from markdown_it import MarkdownIt

ROOT = Path(__file__).parents[2]
PAGES = [
    path.relative_to(ROOT).as_posix()
    for path in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
]


@dataclass(frozen=True)
class Block:
    """A block of code. Its `tag` follows the language on the fence: see CONTRIBUTING.md."""

    language: str
    tag: str
    text: str

    def commands(self):
        """Each command of a shell block, with no comment, prompt or trailing `&`."""
        for line in self.text.replace("\\\n", " ").splitlines():
            for command in re.sub(r"(^|\s)#.*", "", line).removeprefix("$ ").split(" && "):
                if command.strip():
                    yield command.strip().removesuffix(" &")


@cache
def _tokens(page):
    return MarkdownIt().enable("table").parse((ROOT / page).read_text("utf-8"))


def _inline(page):
    return [child for token in _tokens(page) for child in token.children or ()]


def blocks(page, language=None):
    found = [
        Block(*[*token.info.split(), "", ""][:2], token.content)
        for token in _tokens(page)
        if token.type in ("fence", "code_block")
    ]
    return [block for block in found if language in (None, block.language)]


def spans(page):
    """The code that stands in sentences and tables."""
    return [token.content for token in _inline(page) if token.type == "code_inline"]


def links(page):
    targets = (token.attrGet("href") or token.attrGet("src") for token in _inline(page))
    return [target for target in targets if target]


def anchors(page):
    """Each heading's anchor, by GitHub's rule."""
    tokens = _tokens(page)
    titles = (tokens[i + 1].content for i, t in enumerate(tokens) if t.type == "heading_open")
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


def run(command):
    """Run one `testbed` command in this process, and return what it printed."""
    from typer.testing import CliRunner

    from testbed.cli import app

    words = shlex.split(command, comments=True)
    outcome = CliRunner().invoke(app, words[1:], catch_exceptions=False)
    assert outcome.exit_code == 0, f"{command}\n{outcome.output}"
    return outcome.stdout
