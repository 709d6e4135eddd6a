"""A package as pip leaves one, so that its entry points are found for real."""

import os
import shutil
from pathlib import Path

EXAMPLES = Path(__file__).parents[1] / "examples"


def install(folder, entry_points, *modules):
    """Put example `modules` and their metadata in `folder`. Returns an environment that sees it."""
    about = folder / "my_plugins-1.0.dist-info"
    about.mkdir(parents=True)
    (about / "METADATA").write_text("Metadata-Version: 2.1\nName: my-plugins\nVersion: 1.0\n")
    (about / "entry_points.txt").write_text(entry_points)
    for module in modules:
        shutil.copy(EXAMPLES / module, folder)
    return {"PYTHONPATH": os.pathsep.join(filter(None, [str(folder), os.getenv("PYTHONPATH")]))}
