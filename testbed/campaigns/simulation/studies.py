"""The paper's two side studies: how many phase terms are needed, and how many iterations."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
from pydantic import BaseModel

from testbed import phy
from testbed.campaigns.cluster import Cluster, compile_for
from testbed.campaigns.simulation.sweep import amplitude
from testbed.phy.arrays import ComplexArray, RealArray
from testbed.phy.channel.two_hop import TrainingPair
from testbed.phy.receivers.paper._algebra import cholesky
from testbed.phy.receivers.paper.estimator import MAX_ITERATIONS, algorithm_1, phase_terms
from testbed.phy.theory.matrices import noise_lags, phase_basis, ramp, training_matrix

CARRIERS = 64
TERMS = (2, 4, 8, 16, 24, 32, 48, 64)
SNRS_DB = (10.0, 20.0, 30.0, 40.0)
VARIANCES = (1e-5, 1e-4, 1e-3)
CONVERGENCE_VARIANCE = 1e-4
CASES = (len(VARIANCES) + 1) * len(SNRS_DB)
_TRIALS_PER_TASK = 20


class TermsPoint(BaseModel):
    """Mean summed squared error of the phase track about its mean, in rad²."""

    snr_db: float
    phase_noise: float
    paper: dict[int, float]
    """(17) for each M, told the channel and the CFO."""
    joint: float
    """Receiver `joint`, told neither."""


class ConvergencePoint(BaseModel):
    """Means over trials, at a phase-noise variance of 1e-4."""

    snr_db: float
    excess: list[float]
    """(15) above the lowest value of its run, after 0, 1, 2... iterations."""
    paper_iterations: float
    joint_iterations: float


class Studies(BaseModel):
    """Both studies."""

    terms: list[TermsPoint]
    convergence: list[ConvergencePoint]


@dataclass(frozen=True)
class _StudyTask:
    study: str
    snr_db: float
    phase_noise: float
    seed: int
    numbers: range


def run_studies(
    cluster: Cluster, trials: int, seed: int, on_trials: Callable[[int], object]
) -> Studies:
    """Run `trials` training pairs in each of the `CASES`."""
    levels = [("terms", level) for level in VARIANCES] + [("convergence", CONVERGENCE_VARIANCE)]
    parts = [range(trials)[n : n + _TRIALS_PER_TASK] for n in range(0, trials, _TRIALS_PER_TASK)]
    tasks = [
        _StudyTask(study, snr, level, seed, part)
        for (study, level), snr, part in product(levels, SNRS_DB, parts)
    ]
    sums = {}
    compile_for(cluster, ["paper"])
    for task, total in cluster.map(_run, tasks):
        sums[task] = total
        on_trials(len(task.numbers))

    studies = Studies(terms=[], convergence=[])
    for (study, level), snr in product(levels, SNRS_DB):
        total = np.sum([sums[_StudyTask(study, snr, level, seed, part)] for part in parts], axis=0)
        joint, *rest = (total / trials).tolist()
        if study == "terms":
            paper = dict(zip(TERMS, rest, strict=True))
            studies.terms.append(
                TermsPoint(snr_db=snr, phase_noise=level, paper=paper, joint=joint)
            )
        else:
            studies.convergence.append(
                ConvergencePoint(
                    snr_db=snr, excess=rest[1:], paper_iterations=rest[0], joint_iterations=joint
                )
            )
    return studies


def _run(task: _StudyTask) -> RealArray:
    """The sum over the task's trials of its study's figures, `joint`'s first."""
    model = phy.Model(phase_noise=task.phase_noise)
    rows = []
    for number in task.numbers:
        rng = np.random.default_rng([task.seed, number])
        channel = phy.Channel.draw(model, rng)
        qpsk = np.exp(0.5j * np.pi * (rng.integers(4, size=(2, CARRIERS)) + 0.5))
        s_source, s_relay = amplitude(task.snr_db) * qpsk
        pair = channel.train(s_source, s_relay, rng)
        inputs = pair.y_source, pair.y_relay, s_source, s_relay, model
        joint = phy.estimate(*inputs, "joint")
        if task.study == "terms":
            tracks = [joint.phase, *(_track(channel, pair, s_source, m) for m in TERMS)]
            rows.append(CARRIERS * np.var(np.unwrap(np.array(tracks) - pair.phase), axis=1))
        else:
            objective = algorithm_1(*inputs)[1]
            excess = np.pad(objective - objective.min(), (0, MAX_ITERATIONS + 1 - len(objective)))
            rows.append(np.r_[joint.iterations, len(objective) - 1, excess])
    return np.asarray(np.sum(rows, axis=0))


def _track(channel: phy.Channel, pair: TrainingPair, s: ComplexArray, terms: int) -> RealArray:
    """The phase track from (17) alone, repeated as Σ follows it, with all else known."""
    model, known = channel.model, ramp(channel.cfo, CARRIERS)
    clean = training_matrix(s, model.taps) @ model.combined(channel.h, channel.g, CARRIERS)
    factor = cholesky(np.repeat(noise_lags(channel.g, model, CARRIERS)[:, None], CARRIERS, axis=1))
    basis = phase_basis(CARRIERS, terms, model.phase_noise)
    phase, eta, prior = known, np.zeros(terms), np.full(terms, 0.5)
    for _ in range(3):
        y, mean = np.exp(-1j * phase) * [pair.y_source, np.exp(1j * known) * clean]
        phase_terms(y, mean, factor, basis, prior, eta, np.empty(0))
        phase = known + basis @ eta
    return phase
