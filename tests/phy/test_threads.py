import threading

import numba
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from testbed.phy.threads import _blas, in_parallel, one_blas_thread


@pytest.fixture(autouse=True)
def _three_threads(monkeypatch):
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 3)


@pytest.mark.parametrize("count", [0, 7, 16, 17, 1000, 1003])
def test_every_item_is_done_once_in_shares_that_keep_lanes_whole(count):
    shares = []
    in_parallel(lambda first, last: shares.append(range(first, last)), count, 8)
    assert np.sort([item for share in shares for item in share]).tolist() == list(range(count))
    assert all(share.start % 8 == 0 for share in shares)


def test_what_may_compile_runs_first_on_the_calling_thread_alone():
    begun, other_began = [], threading.Event()

    def work(first, last):
        begun.append((first, last, threading.current_thread()))
        if first:
            other_began.set()
            return
        other_began.wait(0.1)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        in_parallel(work, 1000, 8)
    assert begun == [(0, 8, threading.current_thread())]


def test_an_error_on_another_thread_reaches_the_caller():
    caller, failed = threading.current_thread(), threading.Event()

    def work(first, last):
        if not first:
            return
        if threading.current_thread() is caller:
            assert failed.wait(60)
        else:
            failed.set()
            raise MemoryError("no room")

    with pytest.raises(MemoryError, match="no room"):
        in_parallel(work, 1000, 8)


@pytest.mark.parametrize(("chosen", "inside"), [(None, 1), ("2", 2)])
def test_blas_has_one_thread_until_the_last_user_leaves(monkeypatch, chosen, inside):
    def counts():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    monkeypatch.delenv("OPENBLAS_NUM_THREADS", raising=False)
    if chosen:
        monkeypatch.setenv("OPENBLAS_NUM_THREADS", chosen)
    if not counts():
        pytest.skip("this BLAS cannot be limited")
    _blas.cache_clear()
    with threadpool_limits(2, "blas"):
        with one_blas_thread:
            with pytest.raises(KeyError), one_blas_thread:
                raise KeyError
            assert counts() == {inside}
        assert counts() == {2}
