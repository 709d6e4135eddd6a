"""The process beside each radio. It dials the service and plays one role in each capture."""

from testbed.agent.process import run

__all__ = ["run"]
