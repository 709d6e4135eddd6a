"""A whole testbed on this machine: the simulated air, three agents and the service."""

from testbed.bench.local._testbed import LocalAgents, LocalTestbed, simulated_agents
from testbed.bench.local.process import Process

__all__ = ["LocalAgents", "LocalTestbed", "Process", "simulated_agents"]
