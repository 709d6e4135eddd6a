"""Redraw every plot of the paper, with receiver `joint` added."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from testbed.campaigns.cluster import Cluster
from testbed.campaigns.simulation import studies
from testbed.campaigns.simulation.claims import Claim, as_markdown, check_claims
from testbed.campaigns.simulation.output import write_tables
from testbed.campaigns.simulation.plots import draw_sweep, variance_label
from testbed.campaigns.simulation.points import Results
from testbed.campaigns.simulation.runner import run_sweep
from testbed.campaigns.simulation.studies import Studies
from testbed.campaigns.simulation.sweep import Sweep
from testbed.campaigns.style import COLUMN, line_style, paper_style, save_figure
from testbed.files import write_atomic
from testbed.phy.receivers.paper.estimator import TERMS
from testbed.phy.theory.matrices import wiener_covariance

SNRS_DB = tuple(float(snr) for snr in range(0, 51, 5))
CASES = 2 * len(SNRS_DB) + studies.CASES
"""How many times over `redraw_paper` runs its number of trials."""


def redraw_paper(
    cluster: Cluster, folder: Path, trials: int, seed: int, on_trials: Callable[[int], object]
) -> list[Claim]:
    """Write the figures, their numbers, and the paper's claims beside what they show."""

    def run(sweep: Sweep, name: str) -> Results:
        results = run_sweep(sweep, cluster, on_trials, lambda r: write_tables(r, folder, name))
        draw_sweep(results, folder)
        return results

    estimators = ("joint", "paper", "conventional")
    mild = run(Sweep(SNRS_DB, (1e-4,), trials=trials, seed=seed), "results")
    strong = run(Sweep(SNRS_DB, (1e-3,), estimators, trials, seed, detect=False), "results-1e-3")
    found = studies.run_studies(cluster, trials, seed, on_trials)
    write_atomic(folder / "studies.json", found.model_dump_json(indent=2) + "\n")
    draw_studies(found, folder)
    claims = check_claims(found, mild, strong)
    write_atomic(folder / "claims.md", as_markdown(claims))
    return claims


def draw_studies(found: Studies, folder: Path) -> None:
    """Write the eigenvalue, phase-term and convergence figures, as PNG, PDF and CSV."""
    with paper_style():
        save_figure(_eigenvalues(), folder / "fig-eigenvalues")
        save_figure(_terms(found), folder / "fig-phase-terms")
        save_figure(_convergence(found), folder / "fig-convergence")


def _eigenvalues() -> Figure:
    values = np.linalg.eigvalsh(wiener_covariance(studies.CARRIERS, 1e-4))[::-1]
    order = 1 + np.arange(len(values))
    figure = Figure()
    axes = figure.subplots()
    axes.semilogy(order, values, label="joint keeps all", markersize=3, **line_style("joint"))
    kept = line_style("paper") | {"linestyle": "none", "markersize": 5}
    share = values[:TERMS].sum() / values.sum()
    label = f"paper keeps $M$ = {TERMS}: {share:.1%} of the variance"
    axes.semilogy(order[:TERMS], values[:TERMS], label=label, **kept)
    axes.set(xlabel="Index", ylabel=r"Eigenvalue of $\mathbf{\Psi}$ (rad$^2$)")
    axes.set(title=f"$N$ = {studies.CARRIERS}, {variance_label(1e-4)}")
    axes.legend()
    return figure


def _terms(found: Studies) -> Figure:
    figure = Figure(figsize=(COLUMN[0], 6.2))
    panels = figure.subplots(len(studies.VARIANCES), sharex=True, sharey=True)
    for axes, level in zip(panels, studies.VARIANCES, strict=True):
        for n, point in enumerate(p for p in found.terms if p.phase_noise == level):
            style, label = line_style(n), f"{point.snr_db:g} dB"
            axes.loglog(list(point.paper), list(point.paper.values()), label=label, **style)
            ends, look = (min(point.paper), max(point.paper)), {"color": style["color"]}
            axes.plot(ends, [point.joint] * 2, "--", label=f"joint, {label}", **look)
        axes.set(title=variance_label(level))
        ticks = [2, 4, 8, 16, 32, 64]
        axes.set_xticks(ticks, [str(tick) for tick in ticks])
        axes.set_xticks([], minor=True)
    panels[-1].set(xlabel="Phase terms $M$")
    panels[1].set(ylabel=r"Phase-noise MSE, summed (rad$^2$)")
    panels[0].plot([], [], color="0.3", label="paper, channel and CFO known")
    panels[0].plot([], [], "--", color="0.3", label="joint, both unknown")
    keys = [line for line in panels[0].lines if not re.match(r"joint, \d", str(line.get_label()))]
    figure.legend(handles=keys, loc="outside lower center", ncols=2, frameon=False)
    return figure


def _convergence(found: Studies) -> Figure:
    figure = Figure(figsize=(COLUMN[0], 5.0))
    left, right = figure.subplots(2)
    shown = 60
    for n, point in enumerate(found.convergence):
        excess = np.array(point.excess[: shown + 1])
        label = f"{point.snr_db:g} dB"
        left.semilogy(
            np.where(excess > 0, excess, np.nan), label=label, markevery=5, **line_style(n)
        )
    left.set(xlabel="Iteration", ylabel="Objective over its last value (nats)")
    left.set(title=f"Algorithm 1, {variance_label(studies.CONVERGENCE_VARIANCE)}")
    left.set(xlim=(0, shown), ylim=(1e-3, None))
    snr = [point.snr_db for point in found.convergence]
    for receiver in ("joint", "paper"):
        counts = [getattr(point, f"{receiver}_iterations") for point in found.convergence]
        right.plot(snr, counts, label=receiver, **line_style(receiver))
    right.set(xlabel="SNR (dB)", ylabel="Mean iterations to stop", ylim=(0, None), xticks=snr)
    left.legend()
    right.legend()
    return figure
