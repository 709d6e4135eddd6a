"""`python -m testbed.emulation.air`: serve the air, and print its address once it is ready."""

import argparse
import contextlib
import gc
import sys
import threading

from testbed.emulation.air.server import air_table, serve_air
from testbed.errors import TestbedError
from testbed.radios import load_bench


def main() -> None:
    """Serve until interrupted."""
    parser = argparse.ArgumentParser(description="Serve the simulated air on loopback.")
    parser.add_argument("--port", type=int, default=0, help="any free port by default")
    parser.add_argument("--bench", help="a bench file or a shipped bench, for its [air] table")
    parser.add_argument(
        "--until-stdin-closes", action="store_true", help="end with the process that started it"
    )
    options = parser.parse_args()
    # By the wall clock, a pause of the air would be blamed on a radio's host.
    gc.freeze()
    sys.setswitchinterval(0.0005)
    try:
        table = air_table(load_bench(options.bench)) if options.bench else {}
        with serve_air(table, options.port) as address, contextlib.suppress(KeyboardInterrupt):
            print(address, flush=True)
            if options.until_stdin_closes:
                sys.stdin.buffer.read()
            else:
                threading.Event().wait()
    except TestbedError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
