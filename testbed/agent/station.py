"""The radio, and the one job that it is doing.

Commands are carried out in order on one thread, which a running capture keeps busy. So whatever
ends a capture first halts the job and silences the radio from outside, and only then queues.
"""

import logging
import math
import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

from testbed.agent._bench_file import BenchFile
from testbed.agent.job import LEAD_S, HaltedError, Job, JobContext, Part
from testbed.agent.roles import probe
from testbed.agent.roles.destination import Destination
from testbed.errors import InputError, TestbedError
from testbed.protocol import agent as wire
from testbed.protocol.agent_plan import Action, CapturePlan, Node
from testbed.radios import Bench, Radio, Settings

log = logging.getLogger(__name__)

Command = (
    wire.Prepare | wire.Start | wire.Stop | wire.StopAll | wire.Emit | wire.Listen | wire.Calibrate
)


@dataclass
class _Capture:
    """It exists from the moment its first command arrives, so that it can be ended at any time."""

    id: str
    job: Job | None = None
    actions: list[Action] = field(default_factory=list)
    ended: bool = False
    reason: str | None = None


class Station:
    """No method blocks but `close`, and all are called from one thread."""

    def __init__(
        self,
        node: Node,
        bench: Bench,
        radio: Radio,
        cast: Callable[[JobContext, CapturePlan], Part],
        bench_file: BenchFile | None = None,
    ) -> None:
        """`cast` makes this role's part in a capture, once the radio is tuned."""
        self.node = node.model_copy(update={"takes_calibration": bench_file is not None})
        self.tell: Callable[[wire.FromAgent], None] = lambda message: None
        self.leased_until = math.inf
        """On the monotonic clock. No job takes a step after it."""
        self._radio, self._cast, self._bench_file = radio, cast, bench_file
        self._ppm = bench.settings(node.role).ppm
        # Plain simulated radios obey at once, and have nothing that must settle.
        drivers = {own.profile.driver for own in bench.nodes.values()}
        self._lead_s = 0.0 if drivers == {"sim"} else LEAD_S
        self._capture: _Capture | None = None
        self._lock = threading.Lock()
        self._keyed: Job | None = None
        self._work: queue.SimpleQueue[Callable[[], object]] = queue.SimpleQueue()
        threading.Thread(target=self._serve, name="radio", daemon=True).start()

    @property
    def capture_id(self) -> str | None:
        return None if self._capture is None or self._capture.ended else self._capture.id

    @property
    def transmitting(self) -> bool:
        """True until the radio has confirmed its silence."""
        return self._keyed is not None and self._keyed.transmitting

    def handle(self, command: Command) -> None:
        if isinstance(command, wire.StopAll):
            self._end("everything was stopped")
            self._work.put(self._confirm_silence)
            return
        if isinstance(command, wire.Calibrate):
            self._work.put(partial(self._calibrate, command))
            return
        if isinstance(command, wire.Prepare | wire.Emit | wire.Listen):
            self._end("another capture began")
            self._capture = _Capture(command.capture_id)
        capture = self._capture
        if capture is None or capture.id != command.capture_id:
            capture = _Capture(
                command.capture_id, ended=True, reason="this agent has no record of it"
            )
        if isinstance(command, wire.Stop):
            if capture is self._capture:
                self._end(command.reason)
            self._work.put(partial(self._report, capture))
        else:
            self._work.put(partial(self._attempt, capture, command))

    def disconnected(self) -> None:
        """A transmitter falls silent. A recording goes on, for as long as the lease does."""
        if self.node.role != "destination":
            self.abandon("the agent lost the service")
        elif self._capture is not None and isinstance(self._capture.job, Destination):
            self._capture.job.unattended = True

    def abandon(self, reason: str) -> None:
        """End the capture unasked, and say so."""
        if (capture_id := self.capture_id) is not None:
            log.warning("capture %s: %s", capture_id, reason)
            self._end(reason)
            self.tell(wire.Failed(capture_id=capture_id, error=reason))

    def close(self, reason: str, timeout_s: float) -> None:
        """End everything, then release the radio, even if its thread is stuck."""
        self._end(reason)
        idle = threading.Event()
        self._work.put(idle.set)
        idle.wait(timeout_s)
        self._radio.close()

    def _end(self, reason: str | None) -> None:
        capture = self._capture
        with self._lock:
            if capture is None or capture.ended:
                return
            capture.ended, capture.reason = True, reason
            if capture.job is None:
                return
            capture.job.halt(reason)
        interrupted: Future[None] = Future()

        def interrupt(job: Job = capture.job) -> None:
            try:
                with suppress(TestbedError):  # `finish` tries again, and reports it
                    job.interrupt()
            finally:
                interrupted.set_result(None)

        threading.Thread(target=interrupt, name="interrupt", daemon=True).start()
        self._work.put(interrupted.result)  # or it could silence the next capture
        self._work.put(partial(self._finish, capture))

    # What follows runs on the radio's thread.

    def _serve(self) -> None:
        while True:
            try:
                self._work.get()()
            except Exception:
                log.exception("a command failed")

    def _attempt(self, capture: _Capture, command: Command) -> None:
        if capture.job is not None:
            capture.job.answered = False
        try:
            if capture.ended:
                raise HaltedError(capture.reason or "the capture was stopped")
            if isinstance(command, wire.Start):
                self._start(capture, command.action)
            elif isinstance(command, wire.Prepare):
                self._prepare(capture, command.plan)
            elif isinstance(command, wire.Emit | wire.Listen):
                self._probe(capture, command)
        except Exception as error:
            self._fail(capture, error)

    def _prepare(self, capture: _Capture, plan: CapturePlan) -> None:
        self.node.check(plan)
        context, actual = self._tune(capture, self.node.settings(plan))
        self._adopt(capture, self._cast(context, plan))
        capture.actions = [action for role, action in plan.steps if role == self.node.role]
        log.info("capture %s: prepared, relay mode %s", capture.id, plan.relay_mode)
        self.tell(wire.Prepared(capture_id=capture.id, settings=actual))

    def _start(self, capture: _Capture, action: Action) -> None:
        if not isinstance(capture.job, Part) or capture.actions[:1] != [action]:
            raise TestbedError(f"{action!r} is not the {self.node.role}'s next step")
        capture.actions.pop(0)
        capture.job.start(action)

    def _probe(self, capture: _Capture, command: wire.Emit | wire.Listen) -> None:
        self.node.safety.check(command.settings)
        context, actual = self._tune(capture, command.settings, command.nearest_gain)
        job = self._adopt(capture, Job(context))
        if isinstance(command, wire.Emit):
            self.tell(probe.emit(job, command, actual))
        else:
            self.tell(probe.listen(job, command, actual))

    def _calibrate(self, command: wire.Calibrate) -> None:
        try:
            if self._bench_file is None:
                raise TestbedError("it was started without a bench file")
            settings, unsaved = self._bench_file.adopt(command.calibration)
        except TestbedError as error:
            self.tell(wire.Failed(capture_id=command.capture_id, error=str(error)[:2000]))
            return
        gains = {"rx_gain_db": settings.rx, "tx_gain_db": settings.tx}
        defaults = self.node.defaults.model_copy(
            update={key: tuning.gain_db for key, tuning in gains.items() if tuning}
        )
        self.node, self._ppm = self.node.model_copy(update={"defaults": defaults}), settings.ppm
        log.info("the %s has taken up a new calibration", self.node.role)
        self.tell(
            wire.Calibrated(capture_id=command.capture_id, defaults=defaults, unsaved=unsaved)
        )

    def _tune(
        self, capture: _Capture, settings: Settings, nearest_gain: bool = False
    ) -> tuple[JobContext, Settings]:
        settings = settings.model_copy(update={"ppm": self._ppm})
        actual = probe.configure(self._radio, settings, nearest_gain=nearest_gain)
        context = JobContext(
            capture.id, self._radio, actual.sample_rate_hz, self._lead_s, self.tell, self._leased
        )
        return context, actual

    def _leased(self) -> bool:
        return time.monotonic() < self.leased_until

    def _adopt(self, capture: _Capture, job: Job) -> Job:
        with self._lock:
            capture.job = self._keyed = job
            if capture.ended:
                job.halt(capture.reason)
        job.check()
        return job

    def _fail(self, capture: _Capture, error: Exception) -> None:
        expected = isinstance(error, TestbedError)
        text = (str(error) if expected else f"{type(error).__name__}: {error}")[:2000]
        with self._lock:
            unasked = not capture.ended
            if unasked:
                capture.ended, capture.reason = True, text
        job = capture.job
        if unasked:
            log.error("capture %s: %s", capture.id, text, exc_info=not expected)
            if job is not None:
                job.halt(text)
                self._finish(capture)
        elif job is not None and job.answered:
            return  # the normal end of a step that lasts until it is stopped
        refused = unasked and isinstance(error, InputError)
        self.tell(wire.Failed(capture_id=capture.id, error=capture.reason or text, refused=refused))

    def _finish(self, capture: _Capture) -> None:
        assert capture.job is not None
        try:
            capture.job.finish()
        except Exception as error:
            log.error("capture %s: the radio did not stop cleanly: %s", capture.id, error)
            capture.reason = f"its radio did not stop cleanly: {error}"[:2000]

    def _report(self, capture: _Capture) -> None:
        job = capture.job
        if job is not None and job.transmitting:
            self._finish(capture)
        if job is not None and job.transmitting:
            error = f"it may still be transmitting: {capture.reason}"
            self.tell(wire.Failed(capture_id=capture.id, error=error))
        report = wire.AgentReport() if job is None else job.report()
        if capture.reason is not None:
            report = report.model_copy(update={"interrupted": capture.reason})
        self.tell(wire.JobStopped(capture_id=capture.id, report=report))

    def _confirm_silence(self) -> None:
        try:
            self._radio.silence()
        except Exception as error:
            self.tell(wire.Silenced(error=str(error)[:2000]))
        else:
            self._keyed = None
            self.tell(wire.Silenced())
