"""Files of named variables, NumPy's .npz and MATLAB's .mat: which of them hold the samples."""

import io
import math
import re
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import PurePosixPath
from typing import cast

import numpy as np

from testbed import files
from testbed.errors import InputError
from testbed.recordings._document import MAX_METADATA_BYTES
from testbed.recordings._metadata import Metadata
from testbed.recordings._recording import Contents, Options
from testbed.recordings._sources import DAMAGE, Blob
from testbed.recordings.formats._compressed import unpack
from testbed.recordings.formats._npy import HEADER_BYTES, Array, read_npy, read_planes

MAX_VARIABLES = 1000

_RATES = ("sample_rate_hz", "sample_rate", "samplerate", "samp_rate", "fs")
_CENTRES = (
    *("frequency_hz", "center_frequency", "centerfrequency", "center_freq", "fc"),
    *("inputcenter", "rx_lo"),
)
_PARTS = (("i", "q"), ("re", "im"), ("real", "imag"))
_EXPORTED = "metadata_json"


def settings_among(scalars: Mapping[str, float]) -> dict[str, float]:
    """The rate and the centre frequency, under any usual name. XDelta is Keysight's 1 / rate."""
    usable = {name.lower(): value for name, value in scalars.items() if 1e-12 <= value <= 1e12}
    rates = [usable[name] for name in _RATES if name in usable]
    rates += [float(f"{1 / usable['xdelta']:.10g}")] if "xdelta" in usable else []
    centres = [usable[name] for name in _CENTRES if name in usable]
    found = {"sample_rate_hz": rates, "frequency_hz": centres}
    return {key: values[0] for key, values in found.items() if values}


def is_npz(blob: Blob) -> bool:
    """Whether this is a zip file that holds only arrays."""
    if blob.read(0, 2) == b"PK":
        with suppress(*DAMAGE, RuntimeError, ValueError), zipfile.ZipFile(blob.stream()) as archive:
            return all(name.endswith(".npy") for name in archive.namelist() or [""])
    return False


def read_npz(blob: Blob, options: Options) -> Contents:
    """Open the one variable, or pair of them, that can be samples, or else `options.member`."""
    try:
        with zipfile.ZipFile(blob.stream()) as archive:
            return _Variables(archive, blob.name).read(options)
    except InputError:
        raise
    # zipfile reports a password or an unknown method as a RuntimeError.
    except (*DAMAGE, RuntimeError, ValueError, OverflowError) as error:
        raise InputError(f"{blob.name}: not a readable .npz file ({error}).") from None


class _Variables:
    def __init__(self, archive: zipfile.ZipFile, name: str) -> None:
        members = archive.infolist()
        if len(members) > MAX_VARIABLES:
            raise InputError(f"{name}: holds more than the limit of {MAX_VARIABLES} variables.")
        # zipfile puts no bound on how far one read of the other methods may expand.
        if {info.compress_type for info in members} - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
            raise InputError(f"{name}: compressed with a method other than deflate. Unzip it.")
        self._archive, self._name = archive, name
        self._members = {PurePosixPath(info.filename).stem: info for info in members}
        self._arrays = {
            key: Array.parse(self._bytes(key, HEADER_BYTES), f"{name}: {key}")
            for key in self._members
        }

    def read(self, options: Options) -> Contents:
        exported = self._exported()
        chosen = self._choose(options.member or ("samples" if exported else None))
        warnings: list[str] = []
        blobs = [self._unpack(key, options.max_bytes, warnings) for key in chosen]
        options = replace(options, member=None)
        contents = read_npy(blobs[0], options) if len(blobs) == 1 else read_planes(blobs, options)
        if exported and chosen == ["samples"]:
            contents.metadata = exported.replace(datatype=contents.metadata.datatype, sha512=None)
        else:
            contents.metadata = contents.metadata.replace(**settings_among(self._scalars()))
            if others := [key for key in self._vectors() if key not in chosen]:
                warnings.append(f"Read {' and '.join(chosen)}, but not {', '.join(others[:20])}.")
        contents.warnings += warnings
        return contents

    def _choose(self, wanted: str | None) -> list[str]:
        vectors = self._vectors()
        choices = self._candidates() or [[key] for key in vectors]
        listed = ", ".join("+".join(choice) for choice in choices[:20])
        if wanted is not None:
            chosen = [wanted] if wanted in vectors else re.split(r" *[+,] *", wanted, maxsplit=1)
            if set(chosen) <= set(vectors):
                return chosen
            if _EXPORTED in self._arrays and wanted == "samples":
                raise InputError(f"{self._name}: was exported without samples. Open the recording.")
        if not vectors:
            raise InputError(f"{self._name}: holds no numeric array outside of structs and cells.")
        if wanted is None and len(choices) == 1:
            return choices[0]
        cause = f"has no array {wanted[:80]!r}" if wanted else "holds several arrays"
        raise InputError(
            f"{self._name}: {cause}. Choose the received samples with --member: {listed}. "
            "A + joins the arrays of I and of Q."
        )

    def _vectors(self) -> list[str]:
        return [key for key, array in self._arrays.items() if math.prod(array.shape) > 1]

    def _candidates(self) -> list[list[str]]:
        """What is complex, or has two rows or columns, or is named as the I of another's Q."""
        names = {key.lower(): key for key in self._vectors()}
        found = []
        for key in self._vectors():
            array = self._arrays[key]
            if array.dtype.kind in "cV" or (len(array.shape) > 1 and 2 in array.shape):
                found.append([key])
            else:
                partners = (names[name] for name in _q_names(key.lower()) if name in names)
                found += [[key, q] for q in partners if self._arrays[q].shape == array.shape][:1]
        return found

    def _scalars(self) -> dict[str, float]:
        return {
            key: float(self._values(key)[0])
            for key, array in self._arrays.items()
            if math.prod(array.shape) == 1 and array.dtype.kind in "fiu"
        }

    def _exported(self) -> Metadata | None:
        """The metadata that `testbed export` stores beside the samples."""
        array = self._arrays.get(_EXPORTED)
        if array is None or array.dtype.kind != "U" or array.size > 4 * MAX_METADATA_BYTES:
            return None
        name = f"{self._name}: {_EXPORTED}"
        text = "".join(self._values(_EXPORTED).tolist())
        return files.validate(files.parse(text, name, "json"), Metadata, name)

    def _values(self, key: str) -> np.ndarray:  # type: ignore[type-arg]
        array = self._arrays[key]
        data = self._bytes(key, array.start + array.size)
        return np.frombuffer(data, array.dtype, math.prod(array.shape), array.start)

    def _bytes(self, key: str, count: int) -> bytes:
        with self._archive.open(self._members[key]) as file:
            return file.read(count)

    def _unpack(self, key: str, max_bytes: int, warnings: list[str]) -> Blob:
        with self._archive.open(self._members[key]) as file:
            return unpack(
                cast(io.BufferedIOBase, file), f"{self._name}: {key}", max_bytes, warnings
            )


def _q_names(name: str) -> list[str]:
    """What Q might be called, if I is called `name`. IIO's channels are voltage0, voltage1 ..."""
    names = [q + name[len(i) :] for i, q in _PARTS if name.startswith(i)]
    names += [name[: -len(i)] + q for i, q in _PARTS if name.endswith(i)]
    if channel := re.fullmatch(r"(.*voltage)(\d?[02468])", name):
        names.append(f"{channel[1]}{int(channel[2]) + 1}")
    return names
