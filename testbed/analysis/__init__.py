"""One recording to BER, MSE, bound and diagnosis.

Names load on first use, so that a replay loads no plotting library.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from testbed.analysis.analyser import RECEIVERS, Analyser
    from testbed.analysis.link_file import LinkFile
    from testbed.analysis.output.exporting import export
    from testbed.analysis.output.plotting import plot
    from testbed.analysis.output.waveform import write_waveform
    from testbed.analysis.replaying import Analysis, replay

_MODULES = {
    "RECEIVERS": "analyser",
    "Analyser": "analyser",
    "Analysis": "replaying",
    "LinkFile": "link_file",
    "export": "output.exporting",
    "plot": "output.plotting",
    "replay": "replaying",
    "write_waveform": "output.waveform",
}

__all__ = [
    "RECEIVERS",
    "Analyser",
    "Analysis",
    "LinkFile",
    "export",
    "plot",
    "replay",
    "write_waveform",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
