"""The testbed where Numba is missing, or cannot compile the kernels."""

import ctypes
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from testbed import analysis
from testbed.phy._simd.fallback import compiling, fast_or_plain

ROOT = Path(__file__).parents[2]
SAMPLE = next((ROOT / "captures" / "sample").glob("*.sigmf-meta"))
BREAKAGES = {
    "missing": "import sys; sys.modules['numba'] = None",
    "changed": "from numba.core import compiler; del compiler.compile_extra",
}


def python(code, *arguments, **environment):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
    assert done.returncode == 0, done.stderr
    return done


def test_joint_numpy_imports_no_numba():
    code = """
import sys
from testbed import phy
link = phy.Link()
sent = phy.transmit(link, 1)
got = phy.receive(sent.source + sent.relay, link, "joint-numpy")
assert (got.bits == sent.bits).all() and len(got.hops.h) == 1
print(sorted({"numba", "llvmlite"} & set(sys.modules)))
"""
    done = python(code)
    assert (done.stdout.strip(), done.stderr) == ("[]", "")


@pytest.mark.parametrize("breakage", ["missing", pytest.param("changed", marks=pytest.mark.slow)])
def test_a_replay_gives_the_same_figures_and_one_warning(breakage, tmp_path):
    code = f"{BREAKAGES[breakage]}\nfrom testbed.cli import main\nmain()"
    cold = {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_CACHE_LOCATOR_CLASSES": ""}
    done = python(code, "replay", SAMPLE, "--json", **cold)
    assert done.stderr.count("joint-numpy takes its place") == 1
    plain, fast = json.loads(done.stdout), analysis.replay(SAMPLE).result.model_dump()
    assert plain["packets_found"] == fast["packets_found"] > 0
    assert plain["bit_errors"] == pytest.approx(fast["bit_errors"], rel=0.05, abs=2)
    for name in ("h", "g", "phase"):
        assert plain["mse"][name] == pytest.approx(fast["mse"][name], rel=0.05)


def test_one_file_uses_the_private_parts_of_numba():
    files = (ROOT / "testbed").rglob("*.py")
    assert [f.name for f in files if "numba.core" in f.read_text("utf8")] == ["numba_internals.py"]


@pytest.mark.parametrize(
    ("cause", "raised"), [(KeyboardInterrupt, KeyboardInterrupt), (ValueError, SystemError)]
)
def test_a_ctrl_c_that_numba_has_wrapped_is_still_a_ctrl_c(cause, raised):
    def kernel():
        inner = SystemError("_numba_unpickle returned a result with an exception set")
        inner.__cause__ = cause()
        raise SystemError("CPUDispatcher returned a result with an exception set") from inner

    with pytest.raises(raised):
        fast_or_plain(kernel, lambda: None)


def test_a_ctrl_c_in_a_callback_of_the_compiler_is_no_failure_to_compile():
    def callback():
        raise KeyboardInterrupt

    def compile_kernel():
        ctypes.CFUNCTYPE(None)(callback)()
        raise RuntimeError("no compiled object yet")

    with pytest.raises(KeyboardInterrupt), compiling():
        compile_kernel()
