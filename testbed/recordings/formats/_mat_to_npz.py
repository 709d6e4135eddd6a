"""A script that writes a MATLAB file's variables to standard output, as a .npz file.

It takes its request as JSON on standard input, and replies in JSON on standard error.
"""

import json
import math
import sys
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_NUMERIC = ("double", "single", "int", "uint")


class Refusal(Exception):
    """Why the file cannot be used."""


class Variable(NamedTuple):
    """A numeric array that is not yet loaded."""

    size: int
    load: Callable[[], NDArray[Any]]


def _classic_variables(path: str) -> tuple[dict[str, Variable], list[str]]:
    """The variables that can be read, and the names of the structs and cells."""
    from scipy.io import loadmat, whosmat

    def load(name: str, kind: str) -> NDArray[Any]:
        array = np.asarray(loadmat(path, appendmat=False, variable_names=[name])[name])
        if kind == "char":
            return array
        if not np.iscomplexobj(array):
            # MATLAB stores whole-numbered doubles as integers, to save space.
            return array.astype(kind, copy=False)
        if "int" in kind:
            array = np.stack([array.real, array.imag], axis=-1).astype(kind).view(f"{kind},{kind}")
        return array

    listed = whosmat(path, appendmat=False)
    variables = {
        name: Variable(math.prod(shape), partial(load, name, kind))
        for name, shape, kind in listed
        if kind.startswith(_NUMERIC) or (name, kind) == ("metadata_json", "char")
    }
    return variables, [name for name, _, kind in listed if kind in ("struct", "cell")]


def _hdf5_variables(path: str) -> tuple[dict[str, Variable], list[str]]:
    try:
        import h5py
    except ImportError:
        raise Refusal("a -v7.3 file needs h5py. Install that, or save with -v7.") from None

    file = h5py.File(path, "r")
    # Links, and external and virtual datasets, would read other files on this machine.
    items = {
        name: file[name] for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)
    }
    variables = {
        name: Variable(item.size, partial(np.asarray, item))
        for name, item in items.items()
        if isinstance(item, h5py.Dataset)
        and not (item.external or item.is_virtual or "MATLAB_empty" in item.attrs)
        and bytes(item.attrs.get("MATLAB_class", b"")).decode().startswith(_NUMERIC)
    }
    return variables, [name for name, item in items.items() if isinstance(item, h5py.Group)]


def _convert(path: str, member: str | None, max_bytes: int) -> dict[str, Any]:
    with Path(path).open("rb") as file:
        hdf5 = file.read(10) == b"MATLAB 7.3"
    variables, nested = _hdf5_variables(path) if hdf5 else _classic_variables(path)
    if member in variables:  # the other arrays need not fit in memory
        variables = {
            key: item for key, item in variables.items() if key == member or item.size == 1
        }
    if 16 * sum(item.size for item in variables.values()) > max_bytes:
        raise Refusal(f"unpacks to more than the limit of {max_bytes:,} bytes.")
    with zipfile.ZipFile(sys.stdout.buffer, "w") as archive:
        for name, item in variables.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.save(entry, item.load(), allow_pickle=False)
    return {"nested": nested}


if __name__ == "__main__":
    try:
        answer = _convert(**json.load(sys.stdin))
    except Refusal as refusal:
        answer = {"error": str(refusal)}
    except OSError as error:
        answer = {"error": f"could not be converted ({error})."}
    print(json.dumps(answer), file=sys.stderr)
