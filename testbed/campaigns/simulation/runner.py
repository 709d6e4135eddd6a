"""Spread a sweep's trials over a cluster, and gather them into points."""

import pickle
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace

from testbed import phy
from testbed.campaigns.cluster import Cluster, compile_for
from testbed.campaigns.simulation._comparison import SweepComparison
from testbed.campaigns.simulation.points import Point, Results, summarise
from testbed.campaigns.simulation.sweep import Sweep
from testbed.campaigns.simulation.trial import Batch, Trial, run_batch
from testbed.errors import InputError, ReceiverError
from testbed.phy.receivers import registry

_MOST_TRIALS_A_BATCH = 20
_MOST_SAMPLES_A_BATCH = 1 << 18
_FEWEST_BATCHES = 20  # so that a small sweep still fills the workers


def run_sweep(
    sweep: Sweep,
    cluster: Cluster,
    on_trials: Callable[[int], object] = lambda count: None,
    on_results: Callable[[Results], object] = lambda results: None,
) -> Results:
    """Run every trial. The numbers depend on the sweep alone, never on the workers.

    `on_trials` is told how many more trials have finished. `on_results` gets the results so far
    whenever a point is complete, so that an interrupted sweep can keep them.

    A receiver that fails loses that point, and `Results.errors` says why. The others go on. If
    none is left, this raises `ReceiverError`.

    >>> from testbed.campaigns import simulation
    >>> from testbed.campaigns.cluster import open_cluster
    >>> sweep = simulation.Sweep(snr_db=(30.0,), trials=4, receivers=("joint", "genie"))
    >>> with open_cluster(workers=1) as cluster:
    ...     results = simulation.run_sweep(sweep, cluster)
    >>> [(point.receiver, point.trials) for point in results.points]
    [('joint', 4), ('genie', 4)]
    """
    receivers = tuple(registry.find(receiver, truth=True) for receiver in sweep.receivers)
    hashes = {receiver.name: receiver.source_hash for receiver in receivers}
    if len(hashes) < len(receivers):
        raise InputError(
            "two receivers have one name: give one another, with NAME=FILE.py:FUNCTION or "
            "phy.Receiver(name, function)"
        )
    pickle.dumps(receivers)  # Dask would hide why a function cannot be sent
    compile_for(cluster, receivers)
    sweep = replace(sweep, receivers=tuple(hashes), receiver_hashes=hashes)
    errors: dict[str, str] = {}
    gathered: dict[tuple[float, float], dict[int, Trial]] = defaultdict(dict)
    points: dict[tuple[float, float], list[Point]] = {}
    results = Results(sweep=sweep, complete=False, points=[])
    comparison = SweepComparison(sweep)
    for batch, trials in cluster.map(run_batch, _batches(sweep, receivers)):
        condition = batch.snr_db, batch.phase_noise
        gathered[condition].update(zip(batch.numbers, trials, strict=True))
        on_trials(len(trials))
        for trial in trials:
            if not trial.outcomes:
                raise ReceiverError("\n".join(trial.failures.values()))
            errors = trial.failures | errors
        if len(gathered[condition]) == sweep.trials:
            ordered = [trial for _, trial in sorted(gathered.pop(condition).items())]
            points[condition] = [
                summarise(sweep, *condition, receiver, ordered)
                for receiver in hashes
                if all(receiver in trial.outcomes for trial in ordered)
            ]
            comparison.add(*condition, [point.receiver for point in points[condition]], ordered)
            complete = len(points) == len(sweep.conditions)
            results = Results(
                sweep=sweep,
                complete=complete,
                points=[point for each in sweep.conditions for point in points.get(each, [])],
                errors=errors,
                comparisons=comparison.rows(),
                snr_gains=comparison.gains() if complete else [],
            )
            on_results(results)
    return results


def _batches(sweep: Sweep, receivers: tuple[phy.Receiver, ...]) -> Iterator[Batch]:
    share = len(sweep.conditions) * sweep.trials // _FEWEST_BATCHES
    room = _MOST_SAMPLES_A_BATCH // sweep.link.packet_samples
    size = max(min(share, room, _MOST_TRIALS_A_BATCH), 1)
    for snr_db, phase_noise in sweep.conditions:
        for first in range(0, sweep.trials, size):
            last = min(first + size, sweep.trials)
            yield Batch(sweep, snr_db, phase_noise, range(first, last), receivers)
