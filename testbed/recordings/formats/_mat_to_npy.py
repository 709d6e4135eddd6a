"""A script that writes a MATLAB file's samples to standard output, as a .npy file.

It takes its request as JSON on standard input, and replies in JSON on standard error.
"""

import json
import math
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_SETTINGS = {
    "sample_rate_hz": ("sample_rate_hz", "sample_rate", "samplerate", "samp_rate", "fs"),
    "frequency_hz": ("frequency_hz", "center_frequency", "centerfrequency", "center_freq", "fc"),
}
_NUMERIC = ("double", "single", "int", "uint")


class Refusal(Exception):
    """Why the file cannot be used."""


class Variable(NamedTuple):
    """A numeric array that is not yet loaded."""

    size: int
    load: Callable[[], NDArray[Any]]


def _classic_variables(path: str) -> dict[str, Variable]:
    from scipy.io import loadmat, whosmat

    def load(name: str, kind: str) -> NDArray[Any]:
        array = np.asarray(loadmat(path, appendmat=False, variable_names=[name])[name])
        if not np.iscomplexobj(array):
            # MATLAB stores whole-numbered doubles as integers, to save space.
            return array.astype(kind, copy=False)
        if "int" in kind:
            array = np.stack([array.real, array.imag], axis=-1).astype(kind).view(f"{kind},{kind}")
        return array

    return {
        name: Variable(math.prod(shape), partial(load, name, kind))
        for name, shape, kind in whosmat(path, appendmat=False)
        if kind.startswith(_NUMERIC)
    }


def _hdf5_variables(path: str) -> dict[str, Variable]:
    try:
        import h5py
    except ImportError:
        raise Refusal("a -v7.3 file needs h5py. Install that, or save with -v7.") from None

    file = h5py.File(path, "r")
    # Links, and external and virtual datasets, would read other files on this machine.
    items = {
        name: file[name] for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)
    }
    return {
        name: Variable(item.size, partial(np.asarray, item))
        for name, item in items.items()
        if isinstance(item, h5py.Dataset)
        and not (item.external or item.is_virtual or "MATLAB_empty" in item.attrs)
        and bytes(item.attrs.get("MATLAB_class", b"")).decode().startswith(_NUMERIC)
    }


def _samples(
    variables: dict[str, Variable], wanted: str | None, max_bytes: int
) -> tuple[str, NDArray[Any]]:
    arrays = {name: item for name, item in variables.items() if item.size > 1}
    names = ", ".join(list(arrays)[:20])
    if not arrays:
        raise Refusal("holds no numeric array outside of structs and cells.")
    if wanted is not None and wanted not in arrays:
        raise Refusal(f"has no array {wanted!r}. Choose one with --member: {names}.")
    if 16 * sum(item.size for name, item in arrays.items() if wanted in (None, name)) > max_bytes:
        raise Refusal(f"unpacks to more than the limit of {max_bytes:,} bytes.")
    loaded = {name: item.load() for name, item in arrays.items() if wanted in (None, name)}
    if len(loaded) == 1:
        return loaded.popitem()
    paired = [name for name, array in loaded.items() if array.dtype.kind in "cV"]
    if len(paired) == 1:
        return paired[0], loaded[paired[0]]
    parts = {name.lower(): array.ravel() for name, array in loaded.items()}
    if not paired and {"i", "q"} <= parts.keys() and len(parts["i"]) == len(parts["q"]):
        return "I and Q", np.stack([parts["i"], parts["q"]], axis=1)
    raise Refusal(f"holds several arrays. Choose one with --member: {names}.")


def _convert(path: str, variable: str | None, max_bytes: int) -> dict[str, Any]:
    with Path(path).open("rb") as file:
        hdf5 = file.read(10) == b"MATLAB 7.3"
    variables = _hdf5_variables(path) if hdf5 else _classic_variables(path)
    name, samples = _samples(variables, variable, max_bytes)
    np.save(sys.stdout.buffer, samples, allow_pickle=False)
    reply: dict[str, Any] = {"variable": name}
    scalars = {name.lower(): item for name, item in variables.items() if item.size == 1}
    for field, spellings in _SETTINGS.items():
        for spelling in (spelling for spelling in reversed(spellings) if spelling in scalars):
            value = scalars[spelling].load().item()
            if isinstance(value, int | float) and 0 < value <= 1e12:
                reply[field] = value
    return reply


if __name__ == "__main__":
    try:
        answer = _convert(**json.load(sys.stdin))
    except Refusal as refusal:
        answer = {"error": str(refusal)}
    except OSError as error:
        answer = {"error": f"could not be converted ({error})."}
    print(json.dumps(answer), file=sys.stderr)
