"""The two forms of `joint`'s stages. Each loads when it is first used."""

from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any, Protocol, cast

from testbed.phy._simd.fallback import compiling, fast_or_plain
from testbed.phy.arrays import ComplexArray, IntArray, RealArray
from testbed.phy.receivers.front_end import Examination, Tracked
from testbed.phy.receivers.joint.shared.sync import Identities
from testbed.phy.receivers.joint.shared.tracker import Frame
from testbed.phy.receivers.joint.shared.training import PairFits, PairModels, Responses
from testbed.phy.waveform.link import Link


class Form(Protocol):
    """The functions that both `definition` and `kernels` offer. `definition` describes them."""

    repetition: Callable[[ComplexArray, int, int], tuple[RealArray, ComplexArray]]
    peaks: Callable[[RealArray, float, int], IntArray]
    identify: Callable[[ComplexArray, Link, IntArray, RealArray], Identities]
    examine: Callable[[ComplexArray, Link, int, float, bool, RealArray | None], Examination]
    track: Callable[
        [ComplexArray, Frame, IntArray, RealArray, ComplexArray, IntArray, float, RealArray],
        Tracked,
    ]
    select_taps: Callable[[Responses, PairModels], PairModels]
    fit_pairs: Callable[
        [tuple[ComplexArray, ComplexArray], tuple[ComplexArray, ComplexArray], PairModels, int],
        PairFits,
    ]


@cache
def _kernels() -> Any:
    with compiling():
        return import_module(f"{__package__}.kernels")


class _Plain:
    def __getattr__(self, stage: str) -> Any:
        return getattr(import_module(f"{__package__}.definition"), stage)


class _Fast:
    def __getattr__(self, stage: str) -> Any:
        if stage not in Form.__annotations__:
            raise AttributeError(stage)
        return lambda *arguments: fast_or_plain(
            lambda: getattr(_kernels(), stage)(*arguments),
            lambda: getattr(PLAIN, stage)(*arguments),
        )


PLAIN = cast(Form, _Plain())
"""The definition, which imports no Numba."""
FAST = cast(Form, _Fast())
"""The kernels, or the definition where they cannot be compiled."""


def is_compiled() -> bool:
    """False if the first use of `FAST` will wait for the compiler."""

    def cached() -> bool:
        _kernels()
        from testbed.phy._simd.jit import all_compiled

        return all_compiled()

    return fast_or_plain(cached, lambda: True)
