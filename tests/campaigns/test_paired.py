"""Receivers in pairs: the intervals, and their use in sweeps and reports."""

import json
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from testbed import phy
from testbed.campaigns._paired import ber_fields, in_words, ratio_fields, ratio_interval, snr_gain
from testbed.campaigns.intervals import ber_interval
from testbed.campaigns.report._comparison import comparison_rows, gain_rows
from testbed.campaigns.report.summary import Summary
from testbed.campaigns.simulation import Results, Sweep, run_sweep
from testbed.errors import InputError

STUDY = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "paired_coverage.py"))
HERE = SimpleNamespace(map=lambda function, tasks: ((task, function(task)) for task in tasks))


@pytest.mark.parametrize(
    "process",
    [
        "BER, steady, equal receivers",
        "BER, fading by packet, 1 dB apart",
        "BER, one slips in 1 packet of 100",
        "BER, one loses the whole of 1 packet in 100",
        "MSE of the phase, fading, 3 dB apart",
    ],
)
def test_the_interval_of_a_ratio_covers(process):
    rng = np.random.default_rng(0)
    ((held, _),) = STUDY["ratio_coverage"](STUDY["RATIOS"][process], [30], 400, rng, 200_000)
    assert held > 0.92  # 95%, less three standard errors


def test_it_covers_when_a_few_deep_fades_carry_the_errors():
    process, rng = "BER, fading by capture, 25 dB, 2 dB apart", np.random.default_rng(0)
    ((held, _),) = STUDY["ratio_coverage"](STUDY["RATIOS"][process], [200], 400, rng, 200_000)
    assert held > 0.92


def test_the_interval_of_a_gain_covers():
    rng = np.random.default_rng(0)
    ((held, found),) = STUDY["gain_coverage"]([1000], 100, rng, 50_000)
    assert held > 0.885
    assert found > 0.95
    ((held, _),) = STUDY["gain_coverage"]([30], 100, rng, 50_000, slipping=0.01)
    assert held > 0.885


def test_a_short_run_settles_who_wins_most_packets_but_not_the_ber():
    row = ber_fields([2] * 20 + [1, np.nan], [4] * 20 + [1, 0], 1760)
    assert (row["win_share"], row["win_share_low"]) == pytest.approx((1, 0.025 ** (1 / 20)))
    assert (row["win_share_significant"], row["ber_ratio_significant"]) == (True, False)
    assert ber_fields([2] * 2000, [4] * 2000, 1760)["ber_ratio_significant"]


def test_pairing_finds_what_separate_intervals_cannot():
    ours, theirs = STUDY["fading"](15, 1)(np.random.default_rng(0), 400)
    assert ber_interval(ours, 1760).low < ber_interval(theirs, 1760).high
    assert ber_fields(ours, theirs, 1760)["win_share_high"] < 0.5


@pytest.mark.parametrize(
    ("ours", "theirs", "words"),
    [
        ([0, 0], [0, 0], "-"),
        ([], [], "-"),
        ([9], [3], "3.00 (0.00 to ∞)"),
        ([0, 500, 0], [0, 0, 0], "∞ (0.00 to ∞)"),
        ([5] * 20, [0] * 20, "∞ (0.0308 to ∞)"),  # 100 errors, against 1.84 packets' bits unseen
        ([500] * 20, [0] * 20, "∞ (2.61 to ∞) *"),
    ],
)
def test_little_evidence_is_not_called_significant(ours, theirs, words):
    row = ratio_fields("ber_ratio", ratio_interval(ours, theirs, packet_bits=1760))
    assert in_words(json.loads(json.dumps(row, allow_nan=False)), "ber_ratio") == words


def test_no_gain_is_extrapolated():
    sums = np.array([[[900] * 4, [100] * 4], [[10_000] * 4] * 2], float)
    assert snr_gain(np.array([10.0, 20.0]), sums, sums, 0.05, 100).value == 0
    assert np.isnan(snr_gain(np.array([10.0, 20.0]), sums, sums, 1e-3, 100).value)
    with pytest.raises(InputError, match="between 0 and"):
        Sweep(at_ber=0)


def test_a_campaign_gives_the_ratio_and_the_gain_that_were_put_in(fake):
    def capture(request):
        """BER falls a decade in 10 dB, and `paper` makes twice the errors: it loses 3 dB."""
        snr_db = request.source_gain_db + 60
        errors = np.full(4, (1 + request.seed % 3) * 10 ** (3 - snr_db / 10))
        worse = fake.result(2 * errors, "paper", snr_db=snr_db - 3)
        return [fake.result(errors, snr_db=snr_db), worse]

    sweep = {"source_gain_db": [-50, -40, -30], "added_cfo_hz": [0, 100]}
    summary = Summary(fake.run(capture, receivers=["joint", "paper"], sweep=sweep))
    rows, gains = comparison_rows(summary), gain_rows(summary, 5e-3)
    assert len(rows) == 6
    for row in rows:
        assert (row["receiver"], row["baseline"], row["captures"]) == ("paper", "joint", 20)
        assert (row["ber_ratio"], row["mse_h_db"]) == pytest.approx((2, 3))
        assert (row["win_share"], row["win_share_significant"]) == (0, True)
        # About 16,000 errors more, then 1600 and 160, against 3200 that may have gone unseen.
        assert row["ber_ratio_significant"] == (row["source_gain_db"] == -50)
        assert row["mse_g_db"] is None
    assert [row["added_cfo_hz"] for row in gains] == [0, 100]
    assert gains[0]["snr_gain_db"] == pytest.approx(-10 * np.log10(2))


def test_a_sweep_compares_what_its_points_show():
    link = phy.Link.preset("paper", data_symbols=4)
    sweep = Sweep((15.0, 25.0), receivers=("genie", "joint"), trials=12, link=link, at_ber=0.03)
    results = Results.model_validate_json(run_sweep(sweep, HERE).model_dump_json())
    genie, joint = results.points[2:]
    row, (gain,) = results.comparisons[1], results.snr_gains
    assert (row["snr_db"], row["packets"], row["mse_h_db"]) == (25, 12, None)
    assert row["ber_ratio"] == pytest.approx(joint.ber / genie.ber)
    assert gain["snr_gain_db"] < 0
    assert not gain["snr_gain_significant"]
