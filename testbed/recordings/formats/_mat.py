"""MATLAB files."""

import io
import json
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from testbed.errors import InputError
from testbed.recordings._recording import Contents, Options
from testbed.recordings._sources import Blob
from testbed.recordings.formats._variables import read_npz

MAT_MAGIC = b"MATLAB"

_CONVERSION_TIMEOUT_S = 600


def read_mat(path: Path, options: Options) -> Contents:
    """Open a MATLAB file, by way of a temporary .npz file.

    A process of its own converts it, because the libraries that parse these files hold all the
    samples in memory, and a damaged file can crash them.
    """
    script = Path(__file__).with_name("_mat_to_npz.py")
    request = {"path": str(path), "member": options.member, "max_bytes": options.max_bytes}
    with ExitStack() as resources:
        converted = resources.enter_context(tempfile.TemporaryFile())
        try:
            child = subprocess.run(
                [sys.executable, "-P", "-W", "ignore", script],
                input=json.dumps(request).encode(),
                stdout=converted,
                stderr=subprocess.PIPE,
                timeout=_CONVERSION_TIMEOUT_S,
                check=True,
            )
            reply = json.loads(child.stderr.splitlines()[-1])
        except (subprocess.SubprocessError, ValueError, IndexError):
            reply = {"error": "not a readable MATLAB file. It may be damaged or cut short."}
        if "error" in reply:
            raise InputError(f"{path}: {reply['error']}")
        blob = Blob(converted, converted.seek(0, io.SEEK_END), str(path), resources.pop_all())
    contents = read_npz(blob, options)
    if nested := ", ".join(reply["nested"][:20]):
        contents.warnings.append(f"Structs and cells were not looked into: {nested}.")
    return contents
