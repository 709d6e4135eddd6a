"""The verdicts on the paper's claims: on made-up figures, and against the manual's table."""

from pathlib import Path
from types import SimpleNamespace

import pytest

from testbed.campaigns.simulation import Results, Sweep, run_sweep
from testbed.campaigns.simulation.claims import as_markdown, check_claims, snr_for_ber
from testbed.campaigns.simulation.studies import Studies, run_studies

MANUAL = Path(__file__).parents[3] / "docs" / "simulation.md"
HERE = SimpleNamespace(map=lambda function, tasks: ((task, function(task)) for task in tasks))
SNRS_DB = range(0, 51, 5)
# Figures that meet every claim, each by a narrow margin.
AGREEING = {
    "loss_db": {(16, 1e-5): 0.9, (32, 1e-4): 0.9, (32, 1e-3): 0.9},
    "iterations": {10: 49, 20: 20, 30: 9.9, 40: 48},
    "gap_db": 5,
    "floor_db": (3.1, 3.1, 3.1),
    "over_genie": 2.1,
    "reaches_db": {"paper": 22, "ignore": 27.1, "conventional": 27.1},
}


def made_up(**changes):
    """The claims, judged on `AGREEING` with some of its figures changed."""
    figures = SimpleNamespace(**AGREEING)
    for name, new in changes.items():
        setattr(figures, name, AGREEING[name] | new if isinstance(new, dict) else new)

    def ber(receiver, snr_db):
        """It falls tenfold in 10 dB, and through 0.01 where `reaches_db` says."""
        if receiver in ("genie", "joint"):
            return ber("paper", snr_db) / figures.over_genie
        return 0.01 * 10 ** ((figures.reaches_db[receiver] - snr_db) / 10)

    def point(receiver, snr_db, variance):
        last = (receiver, snr_db, variance) == ("paper", 50, 1e-3)
        h, g, phase = figures.floor_db if last else (0, 0, 0)
        medium = receiver == "paper" and 15 <= snr_db <= 25
        return SimpleNamespace(
            receiver=receiver,
            snr_db=snr_db,
            phase_noise=variance,
            ber_with_missed=ber(receiver, snr_db),
            mse=SimpleNamespace(phase=10 ** ((figures.gap_db if medium else 30) / 10)),
            hcrlb_paper=SimpleNamespace(phase=1),
            hcrlb=SimpleNamespace(phase=10),
            excess_db=SimpleNamespace(h=h, g=g, phase=phase),
        )

    terms = [
        SimpleNamespace(snr_db=snr_db, phase_noise=variance, paper={m: 10 ** (loss / 10), 64: 1})
        for (m, variance), worst in figures.loss_db.items()
        for snr_db, loss in ((10, 0), (20, worst), (30, 0))
    ]
    convergence = [
        SimpleNamespace(snr_db=snr_db, paper_iterations=count, joint_iterations=3)
        for snr_db, count in figures.iterations.items()
    ]
    mild, strong = (
        Results.model_construct(
            points=[point(name, snr_db, variance) for name in Sweep.receivers for snr_db in SNRS_DB]
        )
        for variance in (1e-4, 1e-3)
    )
    return check_claims(Studies.model_construct(terms=terms, convergence=convergence), mild, strong)


def verdicts(table):
    rows = [line.strip("| ").split(" | ") for line in table.splitlines()]
    return {(row[0], row[2]): row[3] for row in rows if row[-1] in ("yes", "no")}


def documented():
    return verdicts(MANUAL.read_text("utf-8").split("### The paper's claims")[1])


@pytest.mark.parametrize(
    "changes", [{}, {"gap_db": 3.6}, {"gap_db": 6.4}, {"reaches_db": {"ignore": 80}}], ids=str
)
def test_figures_that_meet_every_rule_agree(changes):
    assert [claim.agrees for claim in made_up(**changes)] == [True] * 11


@pytest.mark.parametrize(
    ("changes", "claim", "measured"),
    [
        ({"loss_db": {(16, 1e-5): 1.1}}, "M = 16 suffices at σ²_Δ = 1e-5", "0.0, 1.1, 0.0 dB"),
        ({"loss_db": {(32, 1e-4): 1.1}}, "M = 32 suffices at σ²_Δ = 1e-4", "0.0, 1.1, 0.0 dB"),
        ({"loss_db": {(32, 1e-3): 1.1}}, "M = 32 suffices at σ²_Δ = 1e-3", "0.0, 1.1, 0.0 dB"),
        ({"loss_db": {(32, 1e-3): float("nan")}}, "M = 32 suffices at σ²_Δ = 1e-3", "0.0, nan"),
        ({"iterations": {20: 50}}, "under 50 iterations", "49.0, 50.0, 9.9, 48.0"),
        ({"iterations": {30: 10}}, "under 10 at 30 dB", "10.0 (`joint`: 3.0)"),
        ({"iterations": {10: 40}}, "converges faster", "1.2 times"),
        ({"gap_db": 3.4}, "5 dB above the bound", "3.4 to 3.4 dB above the printed bound and -6.6"),
        ({"gap_db": 6.6}, "5 dB above the bound", "6.6 to 6.6 dB above the printed bound"),
        ({"floor_db": (2.9, 9, 9)}, "MSEs floor", "2.9, 9.0, 9.0 dB"),
        ({"floor_db": (9, 2.9, 9)}, "MSEs floor", "9.0, 2.9, 9.0 dB"),
        ({"floor_db": (9, 9, 2.9)}, "MSEs floor", "9.0, 9.0, 2.9 dB"),
        ({"over_genie": 1.9}, "BER floors", "1.6e-05 at 50 dB, against the genie's 8.3e-06"),
        ({"reaches_db": {"ignore": 26.9}}, "`ignore`", "4.9 dB"),
        ({"reaches_db": {"conventional": 26.9}}, "`conventional`", "4.9 dB"),
        ({"reaches_db": {"conventional": -5}}, "`conventional`", "from the start"),
    ],
    ids=str,
)
def test_one_figure_past_its_rule_turns_that_verdict_alone(changes, claim, measured):
    (refuted,) = (each for each in made_up(**changes) if not each.agrees)
    assert claim in refuted.claim
    assert measured in refuted.measured


@pytest.mark.parametrize(("paper_db", "agrees"), [(44, True), (46, False), (60, False)])
def test_a_gain_is_counted_only_as_far_as_the_sweep_goes(paper_db, agrees):
    claims = made_up(reaches_db={"paper": paper_db, "ignore": 80, "conventional": 80})
    assert [claim.agrees for claim in claims[-2:]] == [agrees] * 2


def test_the_snr_for_a_ber_is_interpolated_on_a_log_scale():
    curve = [SimpleNamespace(snr_db=x, ber_with_missed=y) for x, y in [(10, 0.1), (30, 0.001)]]
    assert snr_for_ber(curve, 0.01) == pytest.approx(20)
    assert snr_for_ber(curve, 1e-4) is None


def test_the_manual_lists_each_claim_with_its_rule():
    assert list(documented()) == list(verdicts(as_markdown(made_up())))


@pytest.mark.slow
def test_the_manuals_verdicts_hold():
    trials = 40
    mild = Sweep((15.0, 20.0, 25.0, 30.0, 40.0), (1e-4,), trials=trials)
    strong = Sweep((15.0, 20.0, 25.0, 50.0), (1e-3,), ("joint", "paper"), trials, detect=False)
    studies = run_studies(HERE, trials, 0, lambda count: None)
    claims = check_claims(studies, run_sweep(mild, HERE), run_sweep(strong, HERE))
    # The BER floor rests on a few bit errors at 50 dB, so chance can turn that verdict.
    firm = verdicts(as_markdown(claim for claim in claims if "BER floors" not in claim.claim))
    assert len(firm) == 10
    assert firm == {claim: documented()[claim] for claim in firm}
