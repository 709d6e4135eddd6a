"""Build the Python reference from the docstrings: `python scripts/reference.py [FOLDER]`."""

import sys
from importlib import import_module
from pathlib import Path

import pdoc

MODULES = (
    "testbed.phy",
    "testbed.recordings",
    "testbed.analysis",
    "testbed.client",
    "testbed.client.campaigns",
    "testbed.campaigns",
    "testbed.radios",
    "testbed.files",
    "testbed.errors",
    "testbed.protocol.results",
    "testbed.protocol.api",
    "testbed.protocol.api_request",
    "testbed.protocol.campaign_plan",
)


def build(folder: Path) -> None:
    # Some packages load their names on first use, and pdoc sees only those that are loaded.
    for module in map(import_module, MODULES):
        for name in getattr(module, "__all__", ()):
            setattr(module, name, getattr(module, name))
    pdoc.render.configure(show_source=False)
    pdoc.pdoc(*MODULES, output_directory=folder)
    print(f"Open {folder / 'index.html'}")


if __name__ == "__main__":
    build(Path(sys.argv[1] if sys.argv[1:] else "build/reference"))
