"""One Monte Carlo sweep on one single-threaded Dask worker, and on two."""

import time
from collections.abc import Iterator
from dataclasses import replace

from benchmarks.table import show
from testbed.campaigns.cluster import open_cluster
from testbed.campaigns.simulation import Sweep, run_sweep


def _rates(sweep: Sweep) -> Iterator[list[str]]:
    alone = None
    for workers in (1, 2):
        began = time.perf_counter()
        with open_cluster(workers) as cluster:
            run_sweep(replace(sweep, trials=1), cluster)  # each worker loads the receiver
            ready = time.perf_counter()
            results = run_sweep(sweep, cluster)
            seconds = time.perf_counter() - ready
        alone = alone or (seconds, results)
        yield [
            str(workers),
            f"{ready - began:.1f}",
            f"{seconds:.1f}",
            f"{len(sweep.conditions) * sweep.trials / seconds:.1f}",
            f"{alone[0] / seconds:.2f}",
            "yes" if results.model_dump_json() == alone[1].model_dump_json() else "NO",
        ]


def run(trials: int = 100) -> None:
    sweep = Sweep(snr_db=(10, 20, 30, 40), trials=trials, seed=7)
    columns = ["workers", "start-up, s", "sweep, s", "trials/s", "against one", "same numbers"]
    show("Dask workers", columns, _rates(sweep))
