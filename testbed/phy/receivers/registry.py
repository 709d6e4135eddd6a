"""Every receiver that can be named. To add one to the package, add a line to `_BUILT_IN`.

An entry names its code as "module:attribute", and that loads when the receiver first runs. So
listing receivers is quick, and loads no compiler.
"""

import functools
import pkgutil
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from testbed import _plugins
from testbed.errors import InputError
from testbed.phy.receivers import _user_code

if TYPE_CHECKING:
    from testbed.phy.receivers.front_end import FrontEnd
    from testbed.phy.receivers.reception import PacketEstimate, PacketSamples
    from testbed.phy.theory.model import Estimate
    from testbed.phy.waveform.link import Link

ENTRY_POINTS = "testbed.receivers"
_JOINT = "testbed.phy.receivers.joint"
_PAPER = "testbed.phy.receivers.paper.receivers"
_IN_A_FILE = re.compile(r"((?P<name>\w[\w.+-]*)=)?(?P<file>.+\.py):(?P<function>\w+)")

PacketFunction: TypeAlias = Callable[["PacketSamples", "Link"], "PacketEstimate"]


@dataclass(frozen=True)
class Receiver:
    """What one receiver needs and offers.

    Most programs never make one, since a name or a plain function does wherever a receiver is
    asked for. `Receiver("mine", function)` gives a function another name in results and figures.

    >>> import numpy as np
    >>> from testbed import analysis, phy
    >>> def unequalised(packet, link):
    ...     spectra = np.fft.fft(packet.y_data, norm="ortho")
    ...     return phy.PacketEstimate(spectra[:, link.data_carriers])
    >>> analysis.replay("captures/sample", phy.Receiver("raw", unequalised)).result.receiver
    'raw'
    """

    name: str
    function: PacketFunction | str | None = None
    """From one packet to its equalised data. With None, the front end's own data stand."""
    summary: str = ""
    estimator: str | None = None
    """From one training pair to an `Estimate`, for `phy.estimate`."""
    front_end: str = f"{_JOINT}.front_end:FRONT_END"
    """The `FrontEnd` that finds the packets and measures their timing, noise and taps."""
    needs_truth: bool = False
    """Only scoring can run it, and only on a simulation."""
    seconds_a_sample: float = 4e-6
    """Its rough cost on a small computer, for a campaign's dry run."""
    source_hash: str = ""
    """Of its code. `find` fills it in."""

    def load_function(self) -> PacketFunction:
        """The function of a receiver that has one."""
        assert self.function is not None
        if not isinstance(self.function, str):
            return self.function
        function: PacketFunction = pkgutil.resolve_name(self.function)
        return function

    def load_estimator(self) -> Callable[..., "Estimate"]:
        """The estimator of a receiver that has one."""
        assert self.estimator is not None
        estimator: Callable[..., Estimate] = pkgutil.resolve_name(self.estimator)
        return estimator

    def load_front_end(self) -> "FrontEnd":
        """Its front end."""
        front_end: FrontEnd = pkgutil.resolve_name(self.front_end)
        return front_end


AnyReceiver: TypeAlias = str | PacketFunction | Receiver
"""A registered name, `FILE.py:FUNCTION`, `NAME=FILE.py:FUNCTION`, a function or an entry."""

_BUILT_IN = (
    Receiver(
        "joint",
        summary="Joint estimation and tracking over the whole packet. The default.",
        estimator=f"{_JOINT}.training:estimate_joint",
        seconds_a_sample=1e-6,
    ),
    Receiver(
        "joint-numpy",
        summary="The same in plain NumPy: slow, but written to be read and changed.",
        estimator=f"{_JOINT}.training:estimate_joint_numpy",
        front_end=f"{_JOINT}.front_end:NUMPY_FRONT_END",
        seconds_a_sample=1e-5,
    ),
    Receiver(
        "paper",
        f"{_PAPER}:paper",
        "The paper's Algorithms 1 and 2.",
        estimator="testbed.phy.receivers.paper.estimator:estimate_paper",
        seconds_a_sample=3e-6,
    ),
    Receiver(
        "conventional",
        f"{_PAPER}:conventional",
        "Trains as if there were no phase noise, then takes one phase a symbol from the pilots.",
        estimator=f"{_PAPER}:estimate_without_phase_noise",
        seconds_a_sample=1.5e-6,
    ),
    Receiver(
        "ignore",
        f"{_PAPER}:ignore",
        "Trains likewise, and removes the CFO alone.",
        estimator=f"{_PAPER}:estimate_without_phase_noise",
        seconds_a_sample=1.5e-6,
    ),
    Receiver("genie", summary="Is told the true channel and phase.", needs_truth=True),
)


def built_in() -> dict[str, Receiver]:
    """The package's own entries, by name."""
    return {receiver.name: receiver for receiver in _BUILT_IN}


def names(*, truth: bool = False) -> tuple[str, ...]:
    """The built-in receivers, then the installed ones. `truth` adds those that need it."""
    own = built_in()
    installed = [name for name in _plugins.names(ENTRY_POINTS) if name not in own]
    return (*(name for name in own if truth or not own[name].needs_truth), *installed)


def registered(name: str, *, truth: bool = False) -> Receiver:
    """A built-in or installed receiver. It reads no file that `name` may point to."""
    if (receiver := built_in().get(name)) is not None:
        receiver = replace(receiver, source_hash=_own_hash(name))
    elif name in _plugins.names(ENTRY_POINTS):
        receiver = _installed(name)
    else:
        raise InputError(
            f"receiver is {name!r}, but must be one of {', '.join(names(truth=truth))}, "
            "or your own as FILE.py:FUNCTION"
        )
    return _allowed(receiver, truth)


def find(receiver: AnyReceiver, *, truth: bool = False, beside: Path = Path()) -> Receiver:
    """The entry of any receiver, with its hash. A file is looked for from the folder `beside`.

    This runs the file that `receiver` names, so it is never for a name that came over a network
    or out of a data file. The entry holds the code, and can be pickled for another machine.
    """
    if isinstance(receiver, str):
        if (parts := _IN_A_FILE.fullmatch(receiver)) is None:
            return registered(receiver, truth=truth)
        path = beside / Path(parts["file"]).expanduser()
        name = _unused(parts["name"] or f"{path.name}:{parts['function']}")
        code = _user_code.FileFunction(path, parts["function"])
        return Receiver(name, code, code.summary, source_hash=code.source_hash)
    if not isinstance(receiver, Receiver):
        receiver = Receiver(_user_code.name_of(receiver), receiver)
    if not receiver.source_hash:
        _unused(receiver.name)
        if receiver.function is None:
            raise InputError(f"receiver {receiver.name} has no function")
        given = _user_code.GivenFunction(receiver.load_function())
        receiver = replace(receiver, function=given, source_hash=given.source_hash)
    return _allowed(receiver, truth)


def is_in_a_file(name: str) -> bool:
    """Whether `name` has the form `FILE.py:FUNCTION` or `NAME=FILE.py:FUNCTION`."""
    return _IN_A_FILE.fullmatch(name) is not None


def file_stem(name: str) -> str:
    """A receiver's name as part of a file's.

    >>> file_stem("mine.py:receive")
    'mine.py_receive'
    """
    return re.sub(r"[^\w.+-]", "_", name, flags=re.ASCII)[:100]


def _allowed(receiver: Receiver, truth: bool) -> Receiver:
    if receiver.needs_truth and not truth:
        raise InputError(
            f"receiver is {receiver.name!r}, but must be one of {', '.join(names())}: "
            "it needs the truth, so only scoring can run it"
        )
    return receiver


def _unused(name: str) -> str:
    if name in names(truth=True):
        raise InputError(f"a receiver called {name} is registered already: choose another name")
    return name


@functools.cache
def _own_hash(name: str) -> str:
    """The built-in receivers share their code, so a change to any of it changes every hash."""
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return _user_code.digest(name.encode(), *(path.read_bytes() for path in sources))


@functools.cache
def _installed(name: str) -> Receiver:
    offered, module = _plugins.load(ENTRY_POINTS, name)
    if not isinstance(offered, Receiver):
        _user_code.require_function(offered, f"the installed receiver {name}")
        offered = Receiver(name, offered, _user_code.summary_of(offered))
    attribute = getattr(offered.function, "__qualname__", name)
    return replace(offered, name=name, source_hash=_user_code.package_hash(module, attribute))


def __getattr__(name: str) -> Any:
    """`RECEIVERS` is worked out when it is asked for, since that searches the installation."""
    if name == "RECEIVERS":
        return names()
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
