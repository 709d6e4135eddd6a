"""Monte Carlo trials on the paper's channel, with the receivers that analyse captures."""

from testbed.campaigns.simulation.points import Point, Results
from testbed.campaigns.simulation.runner import run_sweep
from testbed.campaigns.simulation.sweep import Sweep

__all__ = ["Point", "Results", "Sweep", "run_sweep"]
