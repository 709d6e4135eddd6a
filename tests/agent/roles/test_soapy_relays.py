"""Each SoapySDR radio in each relay mode that it can do, from bits to bits."""

import numpy as np
import pytest

from testbed import phy
from testbed.phy.channel.truth import Truth
from testbed.protocol import agent as wire
from testbed.radios import ROLES
from tests.agent.rig import make_plan, running_rig, samples_of, until
from tests.bench.checkup import write_bench
from tests.needs import needs

TX_GAIN_DB = {"limesdr": 22, "bladerf2": 36, "hackrf": 31}
FLAT = {"hops": {"taps": 1}}


def rig_of(folder, source, relay, destination):
    needs("soapy")
    senders = {"source": source, "relay": relay}
    nodes = {role: {"profile": m, "tx_gain_db": TX_GAIN_DB[m]} for role, m in senders.items()}
    bench = write_bench(folder, "soapy-emulated", destination={"profile": destination}, **nodes)
    return running_rig(folder / "spool", bench)


def plan_of(mode, rate_hz=2e6, **changes):
    band = {"frequency_hz": 905e6, "offset_hz": 20e6, "sample_rate_hz": rate_hz}
    return make_plan(relay_mode=mode, seed=3, air=FLAT, **band | changes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("radios", "modes", "rate_hz", "resampled"),
    [
        (("limesdr", "hackrf", "rtl-sdr"), ["store", "external"], 2e6, False),
        (("hackrf", "limesdr", "bladerf2"), ["stream", "store", "external"], 2e6, False),
        (("bladerf2", "bladerf2", "hackrf"), ["stream", "store", "external"], 2e6, False),
        (("hackrf", "limesdr", "limesdr"), ["store", "external"], 1e6, True),
        (("limesdr", "hackrf", "limesdr"), ["store"], 1e6, True),
        (("limesdr", "bladerf2", "rtl-sdr"), ["stream"], 4e5, True),
    ],
)
def test_every_bit_arrives(tmp_path, radios, modes, rate_hz, resampled):
    with rig_of(tmp_path, *radios) as rig:
        for mode in modes:
            plan = plan_of(mode, rate_hz)
            recording, reports = rig.capture(plan)
            assert [(each.interrupted, each.incidents) for each in reports.values()] == [
                (None, ())
            ] * 3
            assert rig.air.transmitters() == {}
            got = phy.receive(samples_of(recording), plan.link)
            assert set(got.index) == set(range(plan.packets)), mode
            sent = phy.transmit(plan.link, plan.packets, seed=plan.seed).bits
            assert np.array_equal(got.bits, sent[got.index]), mode
            # The air must not claim to know a channel that has an agent's filter in it.
            truth = Truth.model_validate(recording.finished.truth)
            places = plan.training_samples + plan.link.packet_samples * np.arange(1, 6)
            known = sum(truth.at(int(place)) is not None for place in places)
            assert known == 0 if resampled else known >= 4, mode  # one may fall in a replay's seam


def test_a_plan_that_a_hackrf_cannot_do_is_refused_and_a_lapsed_lease_silences_it(tmp_path):
    with rig_of(tmp_path, "limesdr", "hackrf", "rtl-sdr") as rig:
        for mode in ("stream", "loopback"):
            prepare = wire.Prepare(capture_id=mode, plan=plan_of(mode))
            refusal = rig.ask("relay", prepare, wire.Failed)
            assert refusal.refused
            assert "can only do store, external" in refusal.error
            assert rig.air.transmitters() == {}
        rig.begin(plan_of("store"), skip=("pause", "record"))
        assert set(rig.air.transmitters()) == {"source", "relay"}
        for role in ROLES:
            rig.stations[role].abandon("the lease lapsed")
        until(lambda: not any(station.transmitting for station in rig.stations.values()))
        assert rig.air.transmitters() == {}
