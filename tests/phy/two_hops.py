"""The benchmarks' channel, which the tests share."""

from benchmarks.two_hops import *  # noqa: F403
