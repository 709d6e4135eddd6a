"""What the figures show, and the numbers beside them."""

import csv
import re
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.figure import Figure

from testbed import phy
from testbed.campaigns._curves import draw_estimates, finish_axes
from testbed.campaigns.cluster import Cluster
from testbed.campaigns.report import write_report
from testbed.campaigns.report._prediction import predicted_ber
from testbed.campaigns.report.twin import simulate_twins
from testbed.protocol.results import Channels, Errors, PhaseSpectrum

CHANNELS = Channels(
    h=[(0.8, 0), (0, 0.6)], g=[(0.6, 0), (0.8, 0)], relay_noise=0.02, noise=0.01, phase_noise=1e-4
)


def rows_of(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_every_bar_ends_inside_the_axes():
    ax = Figure().subplots()
    ax.set_yscale("log")
    draw_estimates(ax, [1, 2, 3], [1e-2, 1e-4, np.nan], [5e-3, 0, 0], [0.3, 2e-2, 1e-3])
    finish_axes(ax, 1.0)
    ends = np.array(ax.collections[0].get_segments())[..., 1]
    assert ends == pytest.approx(np.array([[5e-3, 0.3], [1e-5, 2e-2]]))
    assert ax.get_ylim()[0] < ends.min() < ends.max() < ax.get_ylim()[1]


@pytest.mark.parametrize("constellation", ["bpsk", "qpsk", "16qam", "64qam"])
def test_the_predicted_ber_is_that_of_sending_bits(constellation):
    link, rng = phy.Link(constellation=constellation), np.random.default_rng(0)
    h, g = (np.fft.fft(taps, 64)[link.data_carriers] for taps in ([0.8, 0.6j], [0.6, 0.8]))
    bits = rng.integers(2, size=(4000, len(h) * link.modulation.bits), dtype=np.uint8)
    v, w = rng.standard_normal((2, 4000, 2 * len(h))).view(complex) / 2**0.5
    y = (link.modulation.map(bits) * h + 0.02**0.5 * v) * g + 0.01**0.5 * w
    counted = np.mean(link.modulation.decide(y / (h * g)) != bits)
    assert predicted_ber(CHANNELS, link) == pytest.approx(counted, rel=0.06)


def test_the_twin_has_as_many_packets_as_were_asked_for(fake):
    record = fake.run(lambda _: [fake.result([0], channels=CHANNELS)], stop={"max_captures": 1})
    tasks = []
    simulate_twins(record, 10_000, SimpleNamespace(map=lambda _, given: tasks.extend(given) or []))
    assert sum(task.packets for task in tasks) == 10_000
    assert len({task.seed for task in tasks}) == len(tasks) > 1


def test_a_twins_workers_do_not_each_compile_in_silence(fake, monkeypatch):
    record = fake.run(lambda _: [fake.result([0], channels=CHANNELS)], stop={"max_captures": 1})
    steps = []
    monkeypatch.setattr(phy, "is_compiled", lambda name: False)
    monkeypatch.setattr(phy, "warm_up", steps.append)
    monkeypatch.setattr(Cluster, "map", lambda *_: steps.append("tasks") or [])
    simulate_twins(record, 10, Cluster(None, True))
    assert steps == ["joint", "tasks"]


def test_a_two_key_report_labels_its_curves_and_gives_their_numbers(fake, tmp_path):
    spectrum = PhaseSpectrum(frequency=[1e-3, 1e-2], density=[1.0, 1e-2], floor=[0.1, 0.1])

    def capture(request):
        errors = [0 if request.source_gain_db == -20 else request.link.cp] * 4
        fields = {"channels": CHANNELS, "phase_spectrum": spectrum}
        result = fake.result(errors, snr_db=request.source_gain_db + 55, **fields)
        return [result.model_copy(update={"mse": Errors()})]

    sweep = {"source_gain_db": [-40, -30, -20], "cp": [8, 16]}
    write_report(fake.run(capture, sweep=sweep, stop={"max_captures": 2}), tmp_path, twin_packets=0)
    for pdf in tmp_path.glob("*.pdf"):
        assert re.search(rb"/MediaBox \[ 0 0 252 ", pdf.read_bytes())  # 3.5 inches
        assert rows_of(pdf.with_suffix(".csv"))

    ber = rows_of(tmp_path / "ber_vs_snr_db.csv")
    counts = Counter(row["series"] for row in ber)
    assert (counts["cp = 8"], counts["cp = 8: no errors: limit"]) == (2, 1)
    assert counts["cp = 16: ideal, predicted"] == 3
    assert {float(row["y"]) for row in ber if row["series"] == "cp = 16"} == {16 / 1760}

    levels = {}
    for row in rows_of(tmp_path / "phase_noise.csv"):
        levels.setdefault(row["series"], []).append(float(row["y"]))
    assert levels["measured"] == [-60]  # at 10 kHz it is under the floor
    # A Lorentzian's skirt: L(f) = σ² fs / (2π f)².
    skirt = 10 * np.log10(1e-4 * 1e6 / (2 * np.pi * np.array([1e3, 1e4])) ** 2)
    assert levels["measured: Wiener model"] == pytest.approx(skirt, abs=0.01)
