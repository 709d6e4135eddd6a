"""Spread a sweep's trials over a cluster, and gather them into points."""

from collections import defaultdict
from collections.abc import Callable, Iterator

from testbed.campaigns.cluster import Cluster
from testbed.campaigns.simulation.points import Point, Results, summarise
from testbed.campaigns.simulation.sweep import Sweep
from testbed.campaigns.simulation.trial import Batch, Trial, run_batch

_TRIALS_PER_BATCH = 5


def run_sweep(
    sweep: Sweep,
    cluster: Cluster,
    on_trials: Callable[[int], object] = lambda count: None,
    on_results: Callable[[Results], object] = lambda results: None,
) -> Results:
    """Run every trial. The numbers depend on the sweep alone, never on the workers.

    `on_trials` is told how many more trials have finished. `on_results` gets the results so far
    whenever a point is complete, so that an interrupted sweep can keep them.
    """
    gathered: dict[tuple[float, float], dict[int, Trial]] = defaultdict(dict)
    points: dict[tuple[float, float], list[Point]] = {}
    results = Results(sweep=sweep, complete=False, points=[])
    for batch, trials in cluster.map(run_batch, _batches(sweep)):
        condition = batch.snr_db, batch.phase_noise
        gathered[condition].update(zip(batch.numbers, trials, strict=True))
        on_trials(len(trials))
        if len(gathered[condition]) == sweep.trials:
            ordered = [trial for _, trial in sorted(gathered.pop(condition).items())]
            points[condition] = [
                summarise(sweep, *condition, receiver, ordered) for receiver in sweep.receivers
            ]
            results = Results(
                sweep=sweep,
                complete=len(points) == len(sweep.conditions),
                points=[point for each in sweep.conditions for point in points.get(each, [])],
            )
            on_results(results)
    return results


def _batches(sweep: Sweep) -> Iterator[Batch]:
    for snr_db, phase_noise in sweep.conditions:
        for first in range(0, sweep.trials, _TRIALS_PER_BATCH):
            last = min(first + _TRIALS_PER_BATCH, sweep.trials)
            yield Batch(sweep, snr_db, phase_noise, range(first, last))
