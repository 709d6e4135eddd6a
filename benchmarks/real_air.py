"""A receiver against the genie under spurs, motion, noise bursts, relay faults and weak signals.

To choose rows, the receiver or the number of packets: python -m benchmarks.real_air --help
"""

import argparse
import time
from collections.abc import Iterable
from dataclasses import dataclass
from fnmatch import fnmatch

import numpy as np

from benchmarks.impaired_channel import Conditions, Tone, capture
from benchmarks.table import show
from testbed import phy
from testbed.phy.receivers.cleaning import ToneCanceller
from testbed.phy.threads import one_blas_thread

LINK = phy.Link.preset("radio")
PACKETS = 2000
PACKETS_A_CAPTURE = 25
_SURE = np.log(100)  # a likelihood ratio that claims odds of 100 to 1

ROWS = {
    "clean": ("clean", Conditions()),
    **{
        f"tone{level}": (f"a steady tone at {level} dB", Conditions(tones=(Tone(level),)))
        for level in (-15, -5, 0)
    },
    **{
        f"tone-{hop}-hop{level}": (
            f"a tone at {level} dB on the {hop} hop",
            Conditions(tones=(Tone(level, enters=f"{hop} hop"),)),
        )
        for hop in ("second", "first")
        for level in (-15, -5, 0)
    },
    "tone-drifting": (
        "a tone at 0 dB that drifts by 10 kHz a second",
        Conditions(tones=(Tone(0, drift_hz_per_s=1e4),)),
    ),
    "tone-keyed": (
        "a tone at 0 dB, on and off for 10 ms each",
        Conditions(tones=(Tone(0, on_off_s=(0.01, 0.01)),)),
    ),
    "tone-three": (
        "tones at -5, -10 and -15 dB, at the converter and on each hop",
        Conditions(tones=(Tone(-5), Tone(-10, enters="first hop"), Tone(-15, enters="second hop"))),
    ),
    "relay-dc": ("the relay's DC at -20 dB", Conditions(relay_dc_db=-20)),
    "relay-leak": ("the relay's carrier leak at -20 dB", Conditions(relay_leak_db=-20)),
    "image-rx": ("the relay's receive IQ image at -25 dB", Conditions(relay_rx_image_db=-25)),
    "image-tx": ("the relay's transmit IQ image at -25 dB", Conditions(relay_tx_image_db=-25)),
    **{
        f"doppler{hz}": (f"Doppler of {hz} Hz on both hops", Conditions(doppler_hz=hz))
        for hz in (10, 30)
    },
    "bursts": ("300 µs noise bursts, 3% of the time, at +10 dB", Conditions(burst_db=10)),
    **{f"snr{db}": (f"{db} dB a hop", Conditions(snr_db=db)) for db in (3, 5, 8)},
}


@dataclass(frozen=True)
class Score:
    missed: float
    """The share of the packets sent."""
    false: int
    """Packets reported with a number that was not sent at that time."""
    genie_ber: float
    ratio: float
    """BER over the genie's, on the packets found, in the symbols that no noise burst touched."""
    ratio_error: float
    """Its standard error over captures."""
    sure_and_wrong: float | None
    """In the symbols touched, the share of bits that are wrong at claimed odds of 100 to 1."""


def measure(conditions, packets=PACKETS, receiver="joint", seed=0, link=LINK, **options) -> Score:
    """Each capture of 25 packets has its own paths. `options` go to `phy.receive`."""
    counts = []
    for number in range(-(-packets // PACKETS_A_CAPTURE)):
        sent = capture(link, PACKETS_A_CAPTURE, conditions, seed * 100_000 + number)
        got = phy.receive(sent.samples, link, receiver, **options)
        due = sent.starts.take(got.index, mode="clip")
        real = (got.index < len(sent.bits)) & (np.abs(got.packets.start - due) < link.carriers)
        index = got.index[real]
        wrong, hit = got.bits[real] != sent.bits[index], sent.hit[index]
        sure = np.abs(got.llr[real]) > _SURE
        masks = (real, ~real, wrong & ~hit, sent.genie_wrong[index] & ~hit, ~hit)
        counts.append([mask.sum() for mask in (*masks, wrong & sure & hit, hit)])
    found, false, ours, genie, bits, misled, hit = np.transpose(counts)
    ratio = ours.sum() / max(genie.sum(), 1)
    return Score(
        missed=1 - found.mean() / PACKETS_A_CAPTURE,
        false=int(false.sum()),
        genie_ber=genie.sum() / max(bits.sum(), 1),
        ratio=ratio,
        ratio_error=np.linalg.norm(ours - ratio * genie) / max(genie.sum(), 1),
        sure_and_wrong=misled.sum() / hit.sum() if hit.any() else None,
    )


def show_rows(rows: Iterable[str], packets: int = PACKETS, receiver: str = "joint", **options):
    def cells(name):
        label, conditions = ROWS[name]
        score = measure(conditions, packets, receiver, **options)
        ratio = f"{score.ratio:.2f} ± {score.ratio_error:.2f}"
        if score.sure_and_wrong is not None:
            ratio += f" where not hit; {score.sure_and_wrong:.2%} of bits hit are sure and wrong"
        missed = f"{score.missed:.1%}" + (f", and {score.false} false" if score.false else "")
        return [label, f"{score.genie_ber:.1e}", ratio, missed]

    columns = ["condition", "genie's BER", "BER over the genie's", "missed"]
    show(f"Receiver {receiver} on {packets} packets a row", columns, map(cells, rows))


@one_blas_thread  # as it is inside a receiver
def _cost(name: str) -> list[str]:
    """The least processor time of five tries, over four channels."""

    def least_s(work, *arguments, **options):
        def once():
            began = time.process_time()
            work(*arguments, **options)
            return time.process_time() - began

        return min(once() for _ in range(5))

    label, conditions = ROWS[name]
    captures = [capture(LINK, 1000 if name == "clean" else 50, conditions, s) for s in range(4)]
    count = sum(len(each.samples) for each in captures)
    ours = sum(
        least_s(lambda x: ToneCanceller(LINK).clean(x, 0, True), c.samples) for c in captures
    )
    cells = [label, f"{1e9 * ours / count:.1f}", "-"]
    if name == "clean":
        rest = sum(least_s(phy.receive, c.samples, LINK, cancel_tones=False) for c in captures)
        cells[2] = f"{ours / rest:.1%}"
    return cells


def run() -> None:
    show_rows(ROWS)
    columns = ["condition", "ns a sample", "against the rest of phy.receive"]
    names = ("clean", "tone-5", "tone-first-hop-5", "tone-three")
    show("The tone canceller's processor time", columns, map(_cost, names))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.real_air", description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"names or patterns, of: {', '.join(ROWS)}")
    parser.add_argument("--packets", type=int, default=PACKETS, help="for each row")
    parser.add_argument("--receiver", default="joint", help="a name, or FILE.py:FUNCTION")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cancel-tones", action=argparse.BooleanOptionalAction, default=True)
    given = parser.parse_args()
    if given.packets < 1:
        parser.error("--packets must be at least 1")
    rows = []
    for pattern in given.rows or ["*"]:
        if not (matches := [name for name in ROWS if fnmatch(name, pattern)]):
            parser.error(f"there is no row {pattern!r}: choose from {', '.join(ROWS)}")
        rows += matches
    show_rows(rows, given.packets, given.receiver, seed=given.seed, cancel_tones=given.cancel_tones)


if __name__ == "__main__":
    main()
