"""How far the data-aided figures lie from those made with the truth, on the simulated bench.

Each capture is replayed twice, once with its truth hidden. Run: python scripts/hidden_truth.py
"""

import math
import tempfile
from pathlib import Path
from typing import Any

from testbed import analysis
from testbed.bench.local import LocalTestbed

PACKETS = 256
SEEDS = (1, 2, 3)
FIGURES = [(group, name) for group in ("mse", "hcrlb") for name in ("h", "g", "phase")]


def air(phase_noise: float = 1e-4, **hop: Any) -> dict[str, Any]:
    return {"first_hop": hop, "second_hop": hop, "destination": {"phase_noise": phase_noise}}


CONDITIONS = {
    "10 dB": air(snr_db=10),
    "20 dB, phase noise 1e-5": air(1e-5, snr_db=20),
    "30 dB": air(),
    "40 dB, phase noise 1e-3": air(1e-3, snr_db=40),
    "Fractional delays, 20 ppm, DC": air(delays=[0, 0.7, 2.3], powers_db=[-8, 0, -5])
    | {"source": {"ppm": 20}, "destination": {"dc_dbfs": -30}},
    "Drift, 2 Hz of Doppler": air(drift_hz=2),
}


def differences_db(recording: Path) -> list[float]:
    """Data-aided over true, for each of `FIGURES`. One that is withheld counts as infinite."""
    aided, true = (analysis.replay(recording, hide_truth=hide).result for hide in (True, False))
    pairs = [[getattr(getattr(r, group), name) for r in (aided, true)] for group, name in FIGURES]
    return [10 * math.log10(a / b) if a and b else math.inf for a, b in pairs]


def main() -> None:
    print(f"{'dB, the worst of three channels':<32}", *(".".join(f).ljust(11) for f in FIGURES))
    with tempfile.TemporaryDirectory() as folder, LocalTestbed(Path(folder)) as testbed:
        for name, simulation in CONDITIONS.items():
            rows = []
            for seed in SEEDS:
                capture = testbed.client.capture(
                    packets=PACKETS, seed=seed, simulation=simulation | {"real_time": False}
                )
                assert capture.recording is not None
                rows.append(differences_db(testbed.data / capture.recording.path))
            worst = (max(column, key=abs) for column in zip(*rows, strict=True))
            print(f"{name:<32}", *(f"{value:<+11.1f}" for value in worst), flush=True)


if __name__ == "__main__":
    main()
