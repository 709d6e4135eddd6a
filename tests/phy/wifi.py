"""The benchmarks' Wi-Fi recordings, which the tests share."""

from benchmarks.wifi import *  # noqa: F403
