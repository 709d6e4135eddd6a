"""`doctor` and `calibrate` on an emulated LimeSDR, HackRF and RTL-SDR."""

import pytest

from tests.bench.checkup import calibrate, doctor, write_bench
from tests.needs import needs


@pytest.mark.slow
def test_the_doctor_passes_it_and_calibration_finds_its_crystals(tmp_path):
    needs("soapy")
    bench = write_bench(tmp_path, "soapy-emulated")
    saved = calibrate(bench)
    ppm = [saved[role]["ppm"] for role in ("source", "relay")]
    assert ppm == pytest.approx([1 - 6, -12 - 6], abs=0.2)  # against the destination's
    assert saved["warnings"] == []
    checks = doctor(bench)
    assert "SoapySDR" in checks["soapy libraries"]["detail"]
    assert [name for name, check in checks.items() if check["status"] != "ok"] == ["service"]
