"""Plans, the dry run, the order of captures and the stop rules."""

from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest

from testbed import files
from testbed.campaigns.points import dry_run
from testbed.errors import InputError
from testbed.protocol.api_request import CaptureRequest, LinkSettings
from testbed.protocol.campaigns import Plan, Sweep

SCRIPTS = Path(__file__).parents[2] / "scripts"
EVERYTHING = """
name = "Größe"
[capture]
relay_gain_db = -20
[sweep]
source_gain_db = { start = -40, stop = -20, step = 10 }
relay_gain_relative_db = [0, 5]
frequency_hz = ["2.41 GHz", 2.42e9]
offset_hz = "50 MHz"
sample_rate_hz = { start = "1 MS/s", stop = "2 MS/s", step = "1 MS/s" }
constellation = ["qpsk", "16qam"]
pilots = [4]
added_phase_noise = [0, 1e-4]
"""


def read(text):
    return files.validate(files.parse(text, "plan.toml"), Plan, "plan.toml")


def test_every_axis_reaches_the_request(fake):
    points = dry_run(read(EVERYTHING), fake.check, 1 << 50).points
    assert len({point.request.model_dump_json() for point in points}) == 3 * 2**5
    last = points[-1].request
    assert (last.source_gain_db, last.relay_gain_db, last.added_phase_noise) == (-20, -15, 1e-4)
    assert (last.frequency_hz, last.offset_hz, last.sample_rate_hz) == (2.42e9, 50e6, 2e6)
    assert (last.link.constellation, last.link.pilots) == ("16qam", 4)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_plan_saved_on_windows_is_the_same(tmp_path, encoding):
    (tmp_path / "plan.toml").write_bytes(EVERYTHING.replace("\n", "\r\n").encode(encoding))
    assert files.load(tmp_path / "plan.toml", Plan) == read(EVERYTHING)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[sweep]\npilot = [4]", "plan.toml: unknown key sweep.pilot. Did you mean pilots"),
        ("[sweep]\npilots = [4, 4]", "twice"),
        ("[sweep]\npilots = []", "no values"),
        ("[sweep]\nsource_gain_db = {start = 0, stop = 9, step = -1}", "never gets"),
        ("[sweep]\nsource_gain_db = {start = 0, stop = 9, step = 1e-300}", "limit of 2000"),
        ("[sweep]\nsource_gain_db = [0]\nsource_gain_relative_db = [0]", "not both"),
        ("[sweep]\npilots = {start=1, stop=50, step=1}\n"
         "offset_hz = {start=1, stop=50, step=1}", "2500 points"),
        ("[capture]\ncontinuous = true", "must end"),
        ("[capture]\nseed = 1", "top of the plan"),
        ("[stop]\nmin_captures = 5\nmax_captures = 2", "above max_captures"),
    ],
)  # fmt: skip
def test_mistakes_are_named(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_plan_survives_json():
    plan = read(EVERYTHING)
    assert Plan.model_validate_json(plan.model_dump_json()) == plan


@pytest.mark.parametrize("path", sorted(SCRIPTS.glob("*.toml")), ids=lambda path: path.stem)
def test_ready_plans_name_no_gain_or_frequency_of_one_bench(path):
    plan = files.load(path, Plan)
    assert all(name.endswith("relative_db") or name == "relay_mode" for name in plan.sweep.axes)
    assert plan.capture.model_fields_set == {"packets"}


def test_the_dry_run_refuses_or_skips_points_out_of_range(fake):
    sweep = {"source_gain_relative_db": [-40, 0, 40]}
    refused = dry_run(Plan(sweep=sweep), fake.check, 1 << 50)
    assert not refused.ok
    assert refused.problems[1] == "source_gain_relative_db = 40: source: the gain is out of range"
    skipped = dry_run(Plan(sweep=sweep, out_of_range="skip"), fake.check, 1 << 50)
    assert skipped.ok
    assert (len(skipped.warnings), skipped.captures) == (2, (20, 20))
    none_left = Plan(sweep={"source_gain_db": [5]}, out_of_range="skip")
    assert not dry_run(none_left, fake.check, 1 << 50).ok


def test_the_dry_run_estimates_time_and_disk(fake):
    plan = Plan(interval_s=60, stop={"errors": 9, "min_captures": 2, "max_captures": 50})
    each = fake.check(plan.capture).disk_bytes
    checked = dry_run(plan, fake.check, 10 * each)
    assert (checked.captures, checked.seconds) == ((2, 50), (120, 3000))
    assert checked.disk_bytes == pytest.approx((2 * each, 50 * each), rel=0.05)
    assert checked.ok
    assert "wait for space" in checked.warnings[0]
    assert "needs at least" in dry_run(plan, fake.check, each).problems[0]


def test_interleaving_visits_every_point_each_round_in_a_new_order(fake):
    seeds = []

    def capture(request):
        seeds.append(request.seed)
        return [fake.result([1])]

    plan = {"sweep": {"pilots": [2, 4, 6, 8, 10]}, "stop": {"max_captures": 6}}
    rounds = np.reshape([entry.point for entry in fake.run(capture, **plan).entries], (6, 5))
    assert (np.sort(rounds) == np.arange(5)).all()
    assert len(np.unique(rounds, axis=0)) > 3
    assert [len(set(row)) for row in np.reshape(seeds, (6, 5))] == [1] * 6
    assert len(set(seeds)) == 6
    in_turn = fake.run(capture, order="sequential", **plan)
    assert [entry.point for entry in in_turn.entries] == np.repeat(range(5), 6).tolist()


@pytest.mark.parametrize(
    ("stop", "errors", "ended", "captures"),
    [
        ({"errors": 250, "min_captures": 1}, 1, "errors", 3),
        ({"errors": 1, "min_captures": 4}, 1, "errors", 4),
        ({"width": 0.1, "min_captures": 1}, 100, "width", 1),
        ({"errors": 1, "width": 0.5, "max_captures": 12}, 0, "max_captures", 12),
        ({"ber_below": 1e-3, "max_captures": 99}, 0, "ber_below", 19),
        ({"errors": 1, "max_bits": 400_000}, 0, "max_bits", 3),
    ],
)
def test_a_point_ends_on_its_rule(fake, stop, errors, ended, captures):
    (point,) = fake.run(lambda _: [fake.result([errors] * 100)], stop=stop).campaign.points
    assert (point.ended, point.captures) == (ended, captures)
    assert point.receivers["joint"].ber_high > point.receivers["joint"].ber


def test_the_best_receiver_must_meet_the_target_too(fake):
    record = fake.run(
        lambda _: [fake.result([50], "ignore"), fake.result([10], "joint")],
        receivers=["ignore", "joint"],
        stop={"errors": 50, "min_captures": 1},
    )
    assert record.campaign.captures == 5


def test_a_point_with_no_packets_ends_with_no_ber(fake):
    record = fake.run(lambda _: [fake.result([], missed=100)], stop={"ber_below": 0.1})
    ber = record.campaign.points[0].receivers["joint"]
    assert (ber.ber, ber.ber_high, ber.packets_missed) == (None, 1, 2000)


def test_a_failing_point_is_set_aside_until_forgiven(fake):
    record = fake.run(
        lambda request: "stalled" if request.link.pilots == 4 else [fake.result([1])],
        sweep={"pilots": [4, 8]},
        stop={"max_captures": 5, "max_failures": 3},
    )
    states = [(p.ended, p.captures, p.spoilt) for p in record.campaign.points]
    assert states == [("max_failures", 0, 3), ("max_captures", 5, 0)]

    recounted = fake.progress(record.campaign.plan)
    recounted.add(record.entries)
    assert recounted.points == record.campaign.points
    recounted.forgive()
    restarted = fake.progress(record.campaign.plan, forgiven=len(record.entries))
    restarted.add(record.entries)
    assert restarted.next_request() == recounted.next_request()
    assert restarted.next_request().link.pilots == 4


def test_settings_of_the_simulated_air_are_swept_over_the_plans_own(fake):
    plan = read("""
[capture.simulation]
second_hop = { snr_db = 20, tones = [{ level_db = -30, frequency_hz = 1e5 }] }
[sweep.simulation]
second_hop.tones.0.level_db = { start = -15, stop = 0, step = 15 }
"hops.drift_hz" = [10, "30 Hz"]
""")
    assert Plan.model_validate_json(plan.model_dump_json()) == plan
    points = dry_run(plan, fake.check, 1 << 50).points
    assert [list(point.values.values()) for point in points] == [
        [-15, 10],
        [-15, 30],
        [0, 10],
        [0, 30],
    ]
    assert points[-1].request.simulation == {
        "second_hop": {"snr_db": 20, "tones": [{"level_db": 0, "frequency_hz": 1e5}]},
        "hops": {"drift_hz": 30},
    }


def test_a_sweep_past_the_end_of_a_list_is_refused(fake):
    plan = read("[sweep.simulation]\nfirst_hop.tones.2.level_db = [0]")
    assert "item 2 of a list that has 0" in dry_run(plan, fake.check, 1 << 50).problems[0]


@pytest.mark.parametrize(
    ("line", "path", "last"),
    [
        ('added_cfo_hz = [0, "2 kHz"]', "added_cfo_hz", 2e3),
        ("relay_rx_gain_db = [20, 25]", "relay_rx_gain_db", 25),
        ("destination_gain_relative_db = [0, -6]", "destination_gain_db", 24),
        ("cp = { start = 8, stop = 24, step = 8 }", "link.cp", 24),
        ("data_symbols = [5, 40]", "link.data_symbols", 40),
        ("guard_carriers = [true, false]", "link.guard_carriers", False),
        ("cancel_tones = [true, false]", "cancel_tones", False),
        ("simulation.hops.rayleigh = [true, false]", "simulation", {"hops": {"rayleigh": False}}),
    ],
)
def test_link_radio_and_air_settings_can_be_swept(fake, line, path, last):
    plan = Plan.model_validate_json(read(f"[sweep]\n{line}").model_dump_json())
    found = attrgetter(path)(dry_run(plan, fake.check, 1 << 50).points[-1].request)
    assert found == last


def test_no_setting_of_a_capture_is_left_out_of_the_sweep():
    fixed = {"label", "link", "continuous", "seed", "receivers", "preset"}
    settings = {*CaptureRequest.model_fields, *LinkSettings.model_fields} - fixed
    assert settings <= Sweep.model_fields.keys()
