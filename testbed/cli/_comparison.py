"""Paired comparisons in a terminal."""

from collections.abc import Sequence
from typing import Annotated, Any

import typer

AtBer = Annotated[float, typer.Option(help="The BER at which to give each SNR gain.")]


def print_pairs(
    pairs: Sequence[dict[str, Any]], gains: Sequence[dict[str, Any]], keys: Sequence[str] = ()
) -> None:
    """Each pair in a line. `keys` are the columns that say which point a row is of."""
    from testbed.campaigns._paired import in_words, unsettled

    def show(rows: Sequence[dict[str, Any]], figures: dict[str, str]) -> None:
        own = [key for key in keys if key in rows[0]]
        table = [[*own, "receiver", "baseline", *figures.values()]]
        for row in rows:
            lead = [*(f"{row[key]:g}" for key in own), row["receiver"], row["baseline"]]
            table.append([*lead, *(in_words(row, name) for name in figures)])
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        print("", *("  ".join(map(str.ljust, line, widths)).rstrip() for line in table), sep="\n")

    if not pairs:
        return
    print("\nIn pairs, on the same packets, with 95% intervals. * marks a significant difference.")
    parts = ["h", "g", "phase"]
    if any(r.get("mse_combined_db") is not None and r["mse_h_db"] is None for r in pairs):
        parts.append("combined")
    show(pairs, {"ber_ratio": "BER ratio", "win_share": "share with fewer errors"})
    show(pairs, {f"mse_{p}_db": f"MSE of {p}, dB" for p in parts})
    if any(row["snr_gain_db"] is not None for row in gains):
        show(gains, {"snr_gain_db": f"SNR gain at BER {gains[0]['at_ber']:g}, dB"})
    elif gains:
        print(
            f"\nNo SNR gain: no two curves cross BER {gains[0]['at_ber']:g}. Try another --at-ber."
        )
    if why := unsettled([*pairs, *gains]):
        print(f"\n{why}")
