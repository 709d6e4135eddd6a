"""Each numerical claim in the paper's text, set beside what the simulation shows."""

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise

from pydantic import BaseModel

from testbed.campaigns.simulation.points import QUANTITIES, Point, Results
from testbed.campaigns.simulation.studies import CARRIERS, Studies

_SMALL_LOSS_DB = 1.0
_FLOOR_DB = 3.0
_MEDIUM_SNRS_DB = (15.0, 20.0, 25.0)
_GAIN_BER = 1e-2


class Claim(BaseModel):
    """What the paper says, what was measured, and the rule that decides whether they agree."""

    claim: str
    measured: str
    rule: str
    agrees: bool


def check_claims(studies: Studies, mild: Results, strong: Results) -> list[Claim]:
    """Judge the claims. `mild` is the sweep at a variance of 1e-4, and `strong` that at 1e-3."""
    return [
        _terms_suffice(studies, 16, 1e-5),
        _terms_suffice(studies, 32, 1e-4),
        _terms_suffice(studies, 32, 1e-3),
        *_iterations(studies),
        _gap(mild, strong),
        _error_floor(strong),
        _ber_floor(mild),
        _gain(mild, "ignore"),
        _gain(mild, "conventional"),
    ]


def as_markdown(claims: Iterable[Claim]) -> str:
    """The claims as a table."""
    rows = ["| The paper says | Measured | Rule | Agrees |", "|---|---|---|---|"]
    for c in claims:
        rows.append(f"| {c.claim} | {c.measured} | {c.rule} | {'yes' if c.agrees else 'no'} |")
    return "\n".join(rows) + "\n"


def snr_for_ber(curve: Sequence[Point], ber: float) -> float | None:
    """The SNR at which `curve`, with missed packets counted, first falls through `ber`."""
    for left, right in pairwise(curve):
        above, below = left.ber_with_missed, right.ber_with_missed
        if above is not None and below is not None and above > ber >= below:
            share = math.log(above / ber) / math.log(above / below) if below else 1.0
            return left.snr_db + share * (right.snr_db - left.snr_db)
    return None


def _terms_suffice(studies: Studies, terms: int, variance: float) -> Claim:
    points = [point for point in studies.terms if point.phase_noise == variance]
    losses = [_db(point.paper[terms], point.paper[CARRIERS]) for point in points]
    snrs = _listed((point.snr_db for point in points), "g")
    return Claim(
        claim=f"M = {terms} suffices at σ²_Δ = 1e{round(math.log10(variance))}",
        measured=f"{_listed(losses)} dB above M = {CARRIERS}, at {snrs} dB SNR",
        rule=f"all within {_SMALL_LOSS_DB:g} dB",
        agrees=all(loss <= _SMALL_LOSS_DB for loss in losses),
    )


def _iterations(studies: Studies) -> list[Claim]:
    paper = {point.snr_db: point.paper_iterations for point in studies.convergence}
    joint = {point.snr_db: point.joint_iterations for point in studies.convergence}
    first, *_, last = paper
    return [
        Claim(
            claim="Algorithm 1 needs under 50 iterations",
            measured=f"{_listed(paper.values())} on average, at {_listed(paper, 'g')} dB",
            rule="all under 50",
            agrees=max(paper.values()) < 50,
        ),
        Claim(
            claim="It needs under 10 at 30 dB",
            measured=f"{paper[30]:.1f} (`joint`: {joint[30]:.1f})",
            rule="under 10",
            agrees=paper[30] < 10,
        ),
        Claim(
            claim="It converges faster as the SNR rises",
            measured=f"{paper[last] / paper[first]:.1f} times the iterations at {last:g} dB"
            f" as at {first:g} dB",
            rule="under 1",
            agrees=paper[last] < paper[first],
        ),
    ]


def _gap(mild: Results, strong: Results) -> Claim:
    points = [
        point
        for point in mild.curve("paper", 1e-4) + strong.curve("paper", 1e-3)
        if point.snr_db in _MEDIUM_SNRS_DB
    ]
    printed = [_db(point.mse.phase, point.hcrlb_paper.phase) for point in points]
    tight = [_db(point.mse.phase, point.hcrlb.phase) for point in points]
    return Claim(
        claim="CFO plus phase-noise MSE is 5 dB above the bound at medium SNR",
        measured=f"{min(printed):.1f} to {max(printed):.1f} dB above the printed bound and"
        f" {min(tight):.1f} to {max(tight):.1f} dB above the tight one, at 15 to 25 dB and both"
        " variances",
        rule="mean within 1.5 dB of 5",
        agrees=abs(sum(printed) / len(printed) - 5) <= 1.5,
    )


def _error_floor(strong: Results) -> Claim:
    paper, joint = (strong.curve(receiver, 1e-3)[-1] for receiver in ("paper", "joint"))
    ours, theirs = ([getattr(p.excess_db, q) for q in QUANTITIES] for p in (joint, paper))
    return Claim(
        claim="The MSEs floor at high SNR at σ²_Δ = 1e-3",
        measured=f"h, g and phase are {_listed(theirs)} dB above the tight bound at"
        f" {paper.snr_db:g} dB (`joint`: {_listed(ours)})",
        rule=f"all over {_FLOOR_DB:g} dB",
        agrees=min(theirs) > _FLOOR_DB,
    )


def _ber_floor(mild: Results) -> Claim:
    paper, joint, genie = (mild.curve(name, 1e-4)[-1] for name in ("paper", "joint", "genie"))
    theirs, ours, best = (point.ber_with_missed or 0.0 for point in (paper, joint, genie))
    return Claim(
        claim="BER floors at high SNR at σ²_Δ = 1e-4",
        measured=f"{theirs:.1e} at {paper.snr_db:g} dB, against the genie's {best:.1e}"
        f" (`joint`: {ours:.1e})",
        rule="over twice the genie's",
        agrees=theirs > 2 * best,
    )


def _gain(mild: Results, baseline: str) -> Claim:
    curve = mild.curve(baseline, 1e-4)
    paper, other = snr_for_ber(mild.curve("paper", 1e-4), _GAIN_BER), snr_for_ber(curve, _GAIN_BER)
    gain, lowest = -math.inf, min(point.ber_with_missed or 0.0 for point in curve)
    if paper is None:
        measured = f"`paper` does not fall through BER {_GAIN_BER:g}"
    elif other is None and lowest <= _GAIN_BER:
        measured = f"`{baseline}` is below BER {_GAIN_BER:g} from the start"
    elif other is None:
        gain = curve[-1].snr_db - paper  # at least: the sweep shows no more
        measured = (
            f"`paper` reaches BER {_GAIN_BER:g} at {paper:.1f} dB; `{baseline}` never does, and"
            f" floors at {lowest:.2g}"
        )
    else:
        gain = other - paper
        measured = f"{gain:.1f} dB at BER {_GAIN_BER:g}"
    return Claim(
        claim=f"A 5 to 10 dB gain over ignoring phase noise, taken as `{baseline}`",
        measured=measured,
        rule="5 dB or more",
        agrees=gain >= 5,
    )


def _db(value: float | None, reference: float | None) -> float:
    return 10 * math.log10(value / reference) if value and reference else math.nan


def _listed(values: Iterable[float], form: str = "z.1f") -> str:
    return ", ".join(format(value, form) for value in values)
