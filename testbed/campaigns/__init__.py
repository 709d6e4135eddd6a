"""Sweeps over the air and in simulation: plans, stop rules, intervals and reports."""
