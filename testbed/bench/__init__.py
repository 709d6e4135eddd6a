"""Whole benches: one run on this machine, and the checks and calibration of any."""
