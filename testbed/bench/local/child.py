"""`python -m testbed.bench.local.child MODULE ARGS...`: run a module until its parent is gone.

The parent holds the other end of standard input and never writes to it. However the parent ends,
the pipe closes, and the module gets the SIGTERM that it would have been sent.
"""

import os
import runpy
import signal
import sys
import threading
import time

_GRACE_S = 15.0


def _follow_parent() -> None:
    while os.read(0, 4096):
        pass
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(_GRACE_S)
    os._exit(1)


if __name__ == "__main__":
    threading.Thread(target=_follow_parent, name="parent", daemon=True).start()
    del sys.argv[0]
    runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
