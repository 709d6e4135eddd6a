"""The array types of the physical layer."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from testbed.errors import InputError

ComplexArray: TypeAlias = NDArray[np.complexfloating[Any, Any]]
RealArray: TypeAlias = NDArray[np.floating[Any]]
IntArray: TypeAlias = NDArray[np.int64]
BoolArray: TypeAlias = NDArray[np.bool_]
BitArray: TypeAlias = NDArray[np.uint8]


def as_array(name: str, values: ArrayLike, dtype: DTypeLike | None = None) -> NDArray[Any]:
    """`np.asarray`, with an error that names the argument."""
    try:
        return np.asarray(values, dtype)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers, with rows of one length") from None
