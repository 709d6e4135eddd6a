"""A receiver's function on several cores gives what it gives on one."""

import os
from dataclasses import replace

import numpy as np
import pytest

from testbed import phy
from testbed.errors import ReceiverError
from testbed.phy import threads
from testbed.phy.receivers import _spread, registry
from testbed.phy.receivers._state import fingerprint
from tests.analysis.scenes import simulate

LINK = phy.Link(data_symbols=2)
PACKETS = 40
# In the test's process, the function waits at packet 5 until a helper has been called.
SOURCE = """
import functools, os, time, pathlib
import numpy as np
from testbed import phy
{head}

def receive(packet, link):
    number, mark, value = int(packet.delay[0].real), pathlib.Path({mark!r}), 0
    if os.getpid() != {parent}:
        mark.touch()
    for _ in range(3000 if number == 5 and {waits} else 0):
        if not mark.exists():
            time.sleep(0.01)
    {body}
    symbols = np.full((2, 44), number + 1j * value)
    return phy.PacketEstimate(symbols, variance=os.getpid())
"""


@pytest.fixture(autouse=True)
def _eager(monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 2)
    monkeypatch.setattr(_spread, "_WORTH_HELPERS_S", 0.0)


@pytest.fixture(scope="module")
def packet():
    seen = []
    phy.Stream(LINK, on_packet=seen.append).finish(simulate(1, link=LINK)[0])
    return seen[0]


@pytest.fixture
def write(tmp_path):
    def write(body, head="", waits=True):
        fields = {"mark": str(tmp_path / "mark"), "parent": os.getpid(), "waits": waits}
        (tmp_path / "mine.py").write_text(SOURCE.format(head=head, body=body, **fields))
        return registry.find(f"{tmp_path / 'mine.py'}:receive")

    return write


def run(receiver, packet):
    """Each packet's `value`, and how many processes gave answers."""
    jobs = [
        _spread.NumberedPacket(replace(packet, delay=np.full(64, i + 0j)), i)
        for i in range(PACKETS)
    ]
    answers = _spread.Spread(receiver, LINK).answers(jobs)
    assert [answer.symbols[0, 0].real for answer in answers] == list(range(PACKETS))
    values = [answer.symbols[0, 0].imag for answer in answers]
    return values, len({float(answer.variance) for answer in answers})


def test_a_function_that_learns_once_and_prints_is_spread(write, packet):
    head = "@functools.cache\ndef table(link):\n    return {'w': np.arange(99), 's': {'a', 'b'}}"
    body = "os.write(1, b'.'); time.sleep(0.01); value = table(link)['w'][number]"
    assert run(write(body, head), packet) == (list(range(PACKETS)), 2)


def test_the_first_error_is_raised_with_its_file_line_and_cause(write, packet):
    with pytest.raises(ReceiverError, match=r"packet 38: .*mine\.py, line 14: ZeroDiv") as caught:
        run(write("value = 1 / (number < 38)"), packet)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


@pytest.mark.parametrize(
    ("head", "body"),
    [
        ("count = 0", "global count; value = count; count += 1"),
        ("seen = []", "value = len(seen); seen.append(packet)"),
        ("w = np.zeros(1)", "value = w[0]; w[0] += 1"),
        ("class T:\n    n = 0", "value = T.n; T.n += 1"),
        ("import itertools; counter = itertools.count()", "value = next(counter)"),
        ("numbers = (i for i in range(99))", "value = next(numbers)"),
        ("kept = functools.cache(lambda: [])", "value = len(kept()); kept().append(0)"),
        ("", "value = receive.n = getattr(receive, 'n', -1) + 1"),
        ("rng = np.random.default_rng(0)", "rng.random(); value = number"),
        ("", "np.random.rand(); value = number"),
    ],
)
def test_a_function_that_keeps_state_stays_in_order_and_is_told(write, packet, head, body, caplog):
    assert run(write(body, head, waits=False), packet) == (list(range(PACKETS)), 1)
    assert caplog.text.count("mine.py:receive runs on one core, since it keeps state") == 1


def test_state_that_changes_once_after_helpers_have_started_is_honoured(write, packet):
    body = "global level; level = 7 if number == 9 else level; value = level"
    assert run(write(body, "level = 0"), packet)[0] == [0] * 9 + [7] * (PACKETS - 9)


def test_state_inside_a_library_shows_as_another_answer(write, packet, monkeypatch, caplog):
    monkeypatch.setattr(np, "level", 0, raising=False)
    body = "np.level = value = getattr(np, 'level', 0) + 1; time.sleep(0.01)"
    assert run(write(body), packet) == (list(range(1, PACKETS + 1)), 1)
    assert "answers differently in another process" in caplog.text


def test_a_helper_that_dies_loses_no_packet(write, packet):
    body = f"os.getpid() == {os.getpid()} or os._exit(1)"
    assert run(write(body), packet) == ([0] * PACKETS, 1)


def test_the_fingerprint_follows_closures_and_objects():
    class Tracker:
        def __init__(self):
            self.last = {"phase": 0.0}

        def __call__(self, packet, link):
            return self.last

    tracker = Tracker()
    functions = tracker, tracker.__call__, lambda packet, link: tracker(packet, link)
    before = [fingerprint(function) for function in functions]
    assert None not in before
    assert before == [fingerprint(function) for function in functions]
    tracker.last["phase"] = 1.0
    assert not set(before) & {fingerprint(function) for function in functions}


def test_threads_leave_a_built_in_receivers_numbers_as_they_are(monkeypatch):
    samples = simulate(6, link=LINK)[0]
    together = phy.receive(samples, LINK, "paper")
    monkeypatch.setattr(threads, "cores", lambda: 1)
    alone = phy.receive(samples, LINK, "paper")
    np.testing.assert_array_equal(together.llr, alone.llr)
    np.testing.assert_array_equal(together.hops.h, alone.hops.h)


def test_a_built_in_receivers_first_packet_is_done_before_any_thread_starts(packet, monkeypatch):
    spread, shared = _spread.Spread(registry.find("paper"), LINK), []
    jobs = [_spread.NumberedPacket(replace(packet, y_data=n * packet.y_data), n) for n in (1, 2, 3)]

    def in_parallel(work, count, least):
        shared.append(count)
        work(0, count)

    monkeypatch.setattr(threads, "in_parallel", in_parallel)
    first, again = ([each.symbols for each in spread.answers(jobs)] for _ in range(2))
    assert shared == [2, 3]
    np.testing.assert_array_equal(first, again)
