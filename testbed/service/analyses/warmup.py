"""Loading the receiver when the service starts, so that the first capture need not wait for it."""

import gc
import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal

log = logging.getLogger(__name__)

State = Literal["loading", "compiling", "ready", "failed"]
_in_workers: list[str] = []


@contextmanager
def compiling_in_worker(receiver: str) -> Iterator[None]:
    """The service shows that it is compiling for as long as this lasts."""
    log.warning("compiling receiver %s: this happens once, and takes half a minute", receiver)
    _in_workers.append(receiver)
    try:
        yield
    finally:
        _in_workers.remove(receiver)


class Warmup:
    """It happens once in a process, on a thread of its own."""

    def __init__(self) -> None:
        self._state: State = "loading"
        self.failure: str | None = None
        self.finished = threading.Event()
        threading.Thread(target=self._warm, name="warm-up", daemon=True).start()

    @property
    def state(self) -> State:
        return "compiling" if self._state == "ready" and _in_workers else self._state

    def _warm(self) -> None:
        started = time.monotonic()
        try:
            from testbed.phy.receivers.stream import is_compiled, warm_up

            if not is_compiled():
                self._state = "compiling"
                log.warning(
                    "compiling the receiver: this happens once, and takes about a minute. "
                    "Captures are recorded meanwhile, and analysed afterwards"
                )
            warm_up()
            _rehearse()
            gc.freeze()  # or each full collection would walk every library, holding up all threads
            log.info("the receiver is ready, after %.1f s", time.monotonic() - started)
            self._state = "ready"
        except Exception as error:
            log.exception("the receiver could not be warmed up")
            self.failure = f"the receiver failed to start ({error!r}): the service's log says where"
            self._state = "failed"
        finally:
            self.finished.set()


def _rehearse() -> None:
    """Analyse a few packets, which loads everything else that a capture's analysis needs."""
    import numpy as np

    from testbed import analysis, phy
    from testbed.recordings import Metadata

    link = phy.Link()
    sent = phy.transmit(link, packets=4, seed=0)
    noise = np.random.default_rng(0).normal(0, 0.02, (len(sent.source), 2)).view(complex).ravel()
    analyser = analysis.Analyser(Metadata(link=link, payload_seed=0))
    analyser.feed(0.1 * (sent.source + sent.relay + noise))
    analyser.finish()
    analyser.result()
