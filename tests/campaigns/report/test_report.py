import csv
import json
from html.parser import HTMLParser

import numpy as np
import pytest
from scipy.special import erfc

from testbed import phy
from testbed.campaigns.report import read_record, write_report
from testbed.campaigns.report.summary import point_rows
from testbed.campaigns.report.twin import simulate_twins
from testbed.campaigns.tables import write_table
from testbed.errors import InputError
from testbed.protocol.results import Channels

NAME = '=SUM(1;2) <b id="x">$\\nosuch$ {{ 7 * 7 }}'
REASON = "@A1 <script>alert(1)</script>"


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def record(fake):
    """Four points: no packets, some missed, a few errors and none. One capture is spoilt."""
    spoilt = [REASON]
    packets = {-50: [], -40: [30, 50], -30: [0, 1, 2, 3], -20: [0] * 4}

    def capture(request):
        errors = packets[request.source_gain_db]
        result = fake.result(errors, missed=4 - len(errors), snr_db=request.source_gain_db + 55)
        return spoilt.pop() if spoilt else [result]

    plan = {"sweep": {"source_gain_db": list(packets)}, "stop": {"max_captures": 3}}
    return fake.run(capture, name=NAME, description="</p><img src=x>", **plan)


@pytest.fixture(scope="module")
def folder(record, tmp_path_factory):
    return write_report(record, tmp_path_factory.mktemp("report"), twin_packets=0).parent


def test_the_tables_hold_the_pooled_figures(folder):
    none, missed, few, clean = json.loads((folder / "points.json").read_text())
    assert (none["ber"], none["packets_missed"], none["ber_with_missed"]) == (None, 12, 0.5)
    assert missed["ber"] == pytest.approx(40 / 1760)
    assert missed["ber_with_missed"] == pytest.approx((40 / 1760 + 0.5) / 2)
    assert few["ber_low"] < few["ber"] == 18 / (12 * 1760) < few["ber_high"]
    assert (few["mse_h"], few["hcrlb_h"]) == pytest.approx((2 * 10**-2.5, 10**-2.5))
    assert (few["measured_snr_db"], few["mse_reference"], few["simulated"]) == (25, "truth", True)
    assert clean["ber"] == 0 < clean["ber_high"]
    assert sum(row["spoilt"] for row in (none, missed, few, clean)) == 1


def test_the_page_stands_alone_and_keeps_text_as_text(folder):
    page = Page((folder / "report.html").read_text("utf-8"))
    assert len(page.links) == len(list(folder.glob("*.png"))) == 5
    assert all(link.startswith("data:image/png;base64,iVBOR") for link in page.links)
    assert not page.tags & {"script", "b", "link"}
    for words in (NAME, REASON, "</p><img src=x>", "The radios were simulated", "truth"):
        assert words in page.text


def test_each_figure_is_also_a_pdf_that_publishers_take(folder):
    for png in folder.glob("*.png"):
        pdf = png.with_suffix(".pdf").read_bytes()
        assert pdf.startswith(b"%PDF")
        assert b"/Type3" not in pdf


def test_no_cell_is_a_formula_and_numbers_stay_numbers(folder):
    with (folder / "captures.csv").open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert (rows[0]["campaign"], rows[0]["reason"]) == (f"'{NAME}", f"'{REASON}")
    assert {float(row["source_gain_db"]) for row in rows} == {-50, -40, -30, -20}
    assert json.loads((folder / "captures.json").read_text())[0]["campaign"] == NAME


@pytest.mark.parametrize("text", ["+1", "-1", " =1", "\t=1", "a;=1", "a\n@b", "＝1"])
def test_formulas_are_disarmed_wherever_a_cell_could_start(tmp_path, text):
    write_table(tmp_path, "t", [{"text": text}])
    content = (tmp_path / "t.csv").read_text("utf-8").replace(";", "\n").replace("\t", "\n")
    assert not any(line.strip(' "').startswith(tuple("=+-@＝")) for line in content.splitlines())


def test_the_record_beside_a_report_opens_again(record, folder, tmp_path):
    assert read_record(folder / "record.json") == record
    (tmp_path / "new.json").write_text('{"format": 2}')
    with pytest.raises(InputError, match="newer"):
        read_record(tmp_path / "new.json")
    with pytest.raises(InputError, match="not a report's"):
        read_record(folder / "points.json")


def test_a_campaign_with_nothing_counted_still_has_a_report(fake, tmp_path):
    page = write_report(fake.run(lambda _: "the relay stalled"), tmp_path).read_text("utf-8")
    assert "nothing to draw" in page
    assert page.count("the relay stalled") == 5


def test_a_receiver_that_saw_only_some_captures_is_not_compared(fake, record):
    record = record.model_copy(deep=True)
    *most, last = [entry for entry in record.entries if entry.results]
    for entry in most:
        entry.results["paper"] = fake.result([1], "paper")
    assert {row["receiver"] for row in point_rows(record, {})} == {"joint"}
    last.results["paper"] = fake.result([1], "paper")
    assert {row["receiver"] for row in point_rows(record, {})} == {"joint", "paper"}


def test_the_twin_has_the_ber_that_theory_gives_its_channel(fake):
    h, g = np.array([0.8, 0.6j]), np.array([0.9, 0, -(0.19**0.5)])
    taps = [[(tap.real, tap.imag) for tap in hop + 0j] for hop in (h, g)]
    channels = Channels(h=taps[0], g=taps[1], relay_noise=0.02, noise=0.01, phase_noise=1e-6)
    record = fake.run(lambda _: [fake.result([0], channels=channels)], stop={"max_captures": 2})
    (row,) = point_rows(record, simulate_twins(record, 60))

    first, second = (abs(np.fft.fft(hop, 64)[phy.Link().data_carriers]) ** 2 for hop in (h, g))
    theory = np.mean(0.5 * erfc(np.sqrt(first * second / (0.02 * second + 0.01) / 2)))
    assert row["twin_packets_found"] == 60
    assert 0.95 * theory < row["twin_ber"] < 1.25 * theory
    assert 0 < row["twin_mse_h"] < 0.1
