"""Calling a receiver's function on every core, with the answers and errors of calls in order.

The built-in receivers release the GIL, so threads serve them. A user's function may not, so it gets
helper processes. This process takes the packets in order from the first, while the helpers work
back from the last. A helper's answer is used only if the function's state did not change in that
call, and is the same as it is here when that packet's turn comes. Any other packet is done here,
so an error is raised here too.
"""

import logging
import os
import pickle
import subprocess
import sys
import time
import warnings
import weakref
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from testbed.errors import ReceiverError
from testbed.phy import threads
from testbed.phy.receivers import registry
from testbed.phy.receivers._checked_call import CheckedCall
from testbed.phy.receivers._state import fingerprint, random_state
from testbed.phy.receivers.reception import PacketEstimate, PacketSamples
from testbed.phy.waveform.link import Link

log = logging.getLogger(__name__)

_WORTH_HELPERS_S = 1.0  # of calls so far. A helper takes about half of that to start
_SHARE_S = 0.05
_MOST_HELPERS = 7


class NumberedPacket(NamedTuple):
    """A packet, and the number that names it in an error."""

    packet: PacketSamples
    number: int


class _Offer(NamedTuple):
    state: bytes
    answer: PacketEstimate


class Spread:
    """One receiver's function on one stream."""

    def __init__(self, receiver: registry.Receiver, link: Link) -> None:
        self.call = CheckedCall(receiver, link)
        self._receiver, self._link = receiver, link
        self._built_in = receiver.name in registry.built_in()
        self._alone = threads.cores() < 2
        self._helpers: list[_Helper] = []
        self._calls, self._seconds, self._confirmed = 0, 0.0, False
        weakref.finalize(self, _dismiss, self._helpers)

    def answers(self, jobs: Sequence[NumberedPacket]) -> list[PacketEstimate]:
        """The answer to each job, or the error of the first that fails."""
        if self._built_in:
            # A baseline's small packet is half Python's work, so threads cost what they gain.
            heavy = self._receiver.name == "paper" or self._link.carriers >= 256
            return self._on_threads(jobs) if heavy else [self.call.trusting(*j) for j in jobs]
        waiting = deque(range(len(jobs)))
        offers: dict[int, _Offer | None] = {}
        answers: list[PacketEstimate] = []
        try:
            shares = self._ask(jobs, waiting, offers)
            with suppress(IndexError):  # from the deque alone: CheckedCall passes none on
                while True:
                    job = jobs[waiting.popleft()]
                    if self._alone or self._helpers or self._seconds < _WORTH_HELPERS_S:
                        answers.append(self._timed(job))
                    else:
                        answers.append(self._recruit(job))
                        shares = self._ask(jobs, waiting, offers)
            for share in shares:
                if not share.cancel():
                    share.result()
            rest = range(len(answers), len(jobs))
            return answers + self._review(jobs[len(answers) :], [offers.get(i) for i in rest])
        except BaseException:
            waiting.clear()
            _dismiss(self._helpers)
            raise

    def _on_threads(self, jobs: Sequence[NumberedPacket]) -> list[PacketEstimate]:
        # The first packet may wait for the compiler, which Ctrl-C can stop on this thread alone.
        done = {0: self._timed(jobs[0])} if jobs and not self._calls else {}
        ahead = len(done)

        def work(first: int, last: int) -> None:
            with suppress(ReceiverError):
                for i in range(ahead + first, ahead + last):
                    done[i] = self.call.trusting(*jobs[i])

        threads.in_parallel(work, len(jobs) - ahead, 1)
        return [done.get(i) or self.call(*job) for i, job in enumerate(jobs)]

    def _timed(self, job: NumberedPacket) -> PacketEstimate:
        began = time.perf_counter()
        answer = self.call(*job)
        self._calls, self._seconds = self._calls + 1, self._seconds + time.perf_counter() - began
        return answer

    def _recruit(self, job: NumberedPacket) -> PacketEstimate:
        """Answer the job, and start helpers if that left the function as it was."""
        if self._calls < 2:  # the first call may learn something once, and may be slow for it
            return self._timed(job)
        answer, state = _watched(self.call, self._receiver, job)
        if state is None:
            self._go_alone("it keeps state between packets, or holds something that may")
            return answer
        try:
            setup = pickle.dumps((self._receiver, self._link))
            count = min(threads.cores() - 1, _MOST_HELPERS)
            self._helpers.extend(_Helper(setup) for _ in range(count))
        except Exception as error:
            self._go_alone(f"it cannot be run in another process ({error})")
        return answer

    def _ask(
        self, jobs: Sequence[NumberedPacket], waiting: deque[int], offers: dict[int, _Offer | None]
    ) -> list[Future[None]]:
        most = round(_SHARE_S * self._calls / self._seconds) if self._seconds else 1

        def drain(helper: _Helper) -> None:
            while helper.alive and len(waiting) > 1:
                share: list[int] = []
                with suppress(IndexError):
                    for _ in range(max(min(most, len(waiting) // (len(self._helpers) + 2)), 1)):
                        share.append(waiting.pop())
                offers.update(zip(share, helper.offers([jobs[i] for i in share]), strict=False))

        return [helper.thread.submit(drain, helper) for helper in self._helpers]

    def _review(
        self, jobs: Sequence[NumberedPacket], offers: list[_Offer | None]
    ) -> list[PacketEstimate]:
        """Take the helpers' answers in order, and do here whatever they cannot be trusted with."""
        answers, state, used = [], None, 0
        for job, offer in zip(jobs, offers, strict=True):
            if offer is not None and not self._alone:
                state = state or fingerprint(self._receiver.load_function())
                if offer.state == state:
                    used += 1
                    if self._confirmed:
                        answers.append(offer.answer)
                        continue
            answers.append(self._timed(job))
            if offer is not None and offer.state == state:
                # State in a file or inside a library shows only as another answer.
                self._confirmed = np.array_equal(offer.answer.symbols, answers[-1].symbols)
                if not self._confirmed:
                    self._go_alone("it answers differently in another process")
            state = None
        if self._helpers and not used and len(jobs) > len(self._helpers):
            self._go_alone("it keeps state between packets, or does not work in another process")
        return answers

    def _go_alone(self, why: str) -> None:
        self._alone = True
        _dismiss(self._helpers)
        log.warning("receiver %s runs on one core, since %s", self._receiver.name, why)


def _watched(
    call: CheckedCall, receiver: registry.Receiver, job: NumberedPacket
) -> tuple[PacketEstimate, bytes | None]:
    """The answer, and the function's state if the call left that as it was."""
    function = receiver.load_function()
    before = fingerprint(function), random_state()
    answer = call(*job)
    return answer, before[0] if before == (fingerprint(function), random_state()) else None


class _Helper:
    """A process, and the thread that talks to it. It ends when its input closes.

    `multiprocessing` would run the user's script again in it, or else fork a threaded process.
    """

    def __init__(self, setup: bytes) -> None:
        self.alive, self.thread = True, ThreadPoolExecutor(1, "receiver-helper")
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import _serve; _serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(path or "." for path in sys.path)},
            start_new_session=True,  # Ctrl-C is for the parent alone
        )
        self.thread.submit(self._exchange, setup)

    def offers(self, jobs: list[NumberedPacket]) -> list[_Offer | None]:
        """Empty if the process has ended."""
        return self._exchange(pickle.dumps(jobs)) or []

    def end(self) -> None:
        self._process.kill()
        self.thread.shutdown(wait=False)
        with suppress(OSError), self._process:
            self.alive = False

    def _exchange(self, message: bytes) -> Any:
        assert self._process.stdin
        assert self._process.stdout
        try:
            self._process.stdin.write(message)
            self._process.stdin.flush()
            return pickle.load(self._process.stdout)
        except Exception:
            self.alive = False
            return None


def _dismiss(helpers: list[_Helper]) -> None:
    while helpers:
        helpers.pop().end()


def _serve() -> None:
    """A helper's whole life. It reports nothing: the parent meets any fault again for itself."""
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what the function prints must not get among the replies

    def offer(job: NumberedPacket) -> _Offer | None:
        with suppress(ReceiverError), warnings.catch_warnings(record=True) as caught:
            answer, state = _watched(call, receiver, job)
            return _Offer(state, answer) if state and not caught else None
        return None

    with suppress(Exception):
        receiver, link = pickle.load(sys.stdin.buffer)
        call = CheckedCall(receiver, link)
        reply: list[_Offer | None] = []
        while True:
            replies.write(pickle.dumps(reply))
            replies.flush()
            reply = [offer(job) for job in pickle.load(sys.stdin.buffer)]
