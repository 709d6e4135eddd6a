"""Sweeps over the air and in simulation: plans, stop rules, intervals and reports.

`simulation` runs Monte Carlo sweeps, `intervals` gives the confidence limits, and `report` draws a
campaign. To run a campaign on radios from a script, use `testbed.client.campaigns`.

>>> from testbed.campaigns.cluster import open_cluster
>>> from testbed.campaigns.simulation import Sweep, run_sweep
>>> with open_cluster(workers=2) as cluster:  # in a script, under `if __name__ == "__main__":`
...     results = run_sweep(Sweep(snr_db=(10.0, 30.0), trials=4, receivers=("joint",)), cluster)
>>> low, high = results.curve("joint", phase_noise=1e-4)
>>> high.ber < low.ber
True
"""
