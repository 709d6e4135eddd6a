"""Every example in a docstring runs, and every public function and class has one."""

import doctest
import inspect
from importlib import import_module

import pytest

from tests.docs.pages import ROOT

PUBLIC = ("analysis", "client", "files", "phy", "radios", "recordings")
# A driver implements the first and raises the others. docs/add-a-radio.md has their example.
SHOWN_IN_A_PAGE = {"Radio", "RadioError", "StalledError"}


def examples():
    for path in sorted(ROOT.glob("testbed/**/*.py")):
        if ">>> " in path.read_text("utf-8"):
            name = ".".join(path.relative_to(ROOT).with_suffix("").parts)
            tests = doctest.DocTestFinder().find(import_module(name.removesuffix(".__init__")))
            yield from (test for test in tests if test.examples)


@pytest.mark.parametrize("example", list(examples()), ids=lambda example: example.name)
def test_the_example_gives_what_it_shows(example, checkout, no_workers, request):
    if example.name.startswith("testbed.client"):
        request.getfixturevalue("light_service")
    report = []
    outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example, out=report.append)
    assert not outcome.failed, "".join(report)
    assert outcome.attempted == len(example.examples)


@pytest.mark.parametrize("package", PUBLIC)
def test_every_public_function_and_class_has_an_example(package):
    module = import_module(f"testbed.{package}")
    offered = {name: getattr(module, name) for name in set(module.__all__) - SHOWN_IN_A_PAGE}
    assert not [
        name
        for name, value in offered.items()
        if (inspect.isclass(value) or inspect.isfunction(value)) and ">>>" not in value.__doc__
    ]
