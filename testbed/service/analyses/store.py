"""Each finished analysis as a file beside its recording, with its curves and its plot."""

import threading
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from testbed import analysis as engine
from testbed.errors import InputError
from testbed.files import write_atomic
from testbed.phy.receivers.registry import file_stem
from testbed.protocol.api import Analysis
from testbed.protocol.results import LiveView
from testbed.service.errors import NotFoundError
from testbed.service.storage.folder import DataFolder

PATTERN = "analysis-*.json"

_plotting = threading.Lock()  # Matplotlib's settings are global


class StoredAnalysis(BaseModel):
    """With these, `reindex` restores results without working them out again."""

    format_version: Literal[1] = 1
    analysis: Analysis
    requested: bool
    view: LiveView | None


def _path(folder: DataFolder, analysis: Analysis) -> Path:
    # Not by id, which a rebuilt index gives out afresh.
    name = f"analysis-{analysis.created_at:%Y%m%d-%H%M%S-%f}-{file_stem(analysis.receiver)}.json"
    return folder.of(analysis.capture_id) / name


def save(folder: DataFolder, stored: StoredAnalysis) -> None:
    write_atomic(_path(folder, stored.analysis), stored.model_dump_json())


def load(path: Path) -> StoredAnalysis:
    try:
        return StoredAnalysis.model_validate_json(path.read_bytes())
    except ValidationError:
        raise InputError(f"{path}: damaged, or written by a newer testbed") from None


def view(folder: DataFolder, analysis: Analysis) -> LiveView:
    path = _path(folder, analysis)
    if not path.is_file() or (curves := load(path).view) is None:
        raise NotFoundError(f"analysis {analysis.id} has no curves: replay the capture")
    return curves


def plot(folder: DataFolder, analysis: Analysis) -> bytes:
    """The PNG, drawn when it is first asked for."""
    path = _path(folder, analysis).with_suffix(".png")
    with _plotting:
        if not path.is_file():
            assert analysis.result is not None
            engine.plot(engine.Analysis(analysis.result, view(folder, analysis)), path)
    return path.read_bytes()
