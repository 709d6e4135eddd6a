"""A result as text for a person."""

import textwrap
from typing import TYPE_CHECKING

from testbed.phy.receivers import registry

if TYPE_CHECKING:
    from testbed.protocol.results import Result

_INDENT = 12
_COLUMNS = "  {:<10}{:<10}{:<22}{:<10}{:<6}{}"
_ROWS = {"h": "h", "g": "g", "phase": "phase", "combined": "h * g"}


def print_result(result: "Result") -> None:
    """Print the packets, BER, MSE beside the bound, the measured levels and any notes."""
    losses = [
        f"{count:,} {word}"
        for count, word in (
            (result.packets_missed, "missed"),
            (result.packets_cut, "cut"),
            (result.packets_repeated, "repeats set aside"),
        )
        if count
    ]
    lines = [] if result.recording is None else [f"{'Recording':<{_INDENT}}{result.recording}"]
    own = result.receiver_hash and result.receiver not in registry.built_in()
    source = f"source {result.receiver_hash}" if own else ""
    lines += _line(
        "Receiver",
        result.receiver,
        source,
        "on a direct link" * result.direct,
        "on simulated radios" * result.simulated,
    )
    lines += _line("Packets", f"{result.packets_found:,} found of {result.packets_sent:,}", *losses)
    if result.ber is not None:
        missed = _figure("{:.2e} with the missed packets", result.ber_with_missed)
        lines += _line(
            "BER",
            f"{result.ber:.2e} ({result.bit_errors:,} of {result.bits:,} bits)",
            missed if result.packets_missed else "",
        )
    lines += _table(result) + _measurements(result)
    if result.diagnosis is not None:
        stage = f"No packet was found; the {result.diagnosis.stage} stage failed."
        lines += _line("Diagnosis", f"{stage} {result.diagnosis.message}")
    for note in result.notes:
        lines += _line("Note", note)
    print("\n".join(lines))


def _table(result: "Result") -> list[str]:
    rows = []
    groups = result.mse, result.mse_low, result.mse_high, result.hcrlb, result.mse_over_hcrlb_db
    for name, label in _ROWS.items():
        mse, low, high, bound, ratio = (getattr(group, name) for group in groups)
        if mse is not None or bound is not None:
            cells = (
                _figure("{:.2e}", mse),
                "" if low is None or high is None else f"{low:.2e} to {high:.2e}",
                _figure("{:.2e}", bound),
                _figure("{:.1f}", getattr(result.hcrlb_taps, name, None)),
                _figure("{:+.1f} dB", ratio),
            )
            rows.append(
                _COLUMNS.format(name if result.direct else label, *(cell or "-" for cell in cells))
            )
    if not rows:
        return []
    basis = f"MSE/HCRLB (reference: {result.mse_reference}, {result.mse_packets:,} packets)"
    return ["", _COLUMNS.format("", "MSE", "95% interval", "HCRLB", "taps", basis), *rows, ""]


def _measurements(result: "Result") -> list[str]:
    measured = result.measured
    return [
        *_line(
            "SNR",
            _figure("{:.1f} dB end to end", measured.snr_db),
            _figure("{:.1f} dB first hop", measured.first_hop_snr_db),
            _figure("{:.1f} dB second hop", measured.second_hop_snr_db),
        ),
        *_line(
            "Offsets",
            _figure("CFO {:+,.0f} Hz", measured.cfo_hz),
            _figure("relay's CFO {:+,.0f} Hz", measured.relay_cfo_hz),
            _figure("clock {:+.1f} ppm", measured.clock_offset_ppm),
            _figure("Doppler spread {:.3g} Hz", measured.doppler_hz),
        ),
        *_line(
            "Signal",
            _figure("{:.1f} dBFS", measured.level_dbfs),
            _figure("EVM {:.1f} dB", measured.evm_db),
            _figure("phase noise {:.1e} rad^2 a sample", measured.phase_noise),
        ),
        *_line(
            "Band",
            _figure("spur at {:+,.0f} Hz", measured.spur_hz),
            _figure("{:+.1f} dB against the signal", measured.spur_db),
            _figure("interference {:.1%} of the time", measured.interference_share or None),
        ),
    ]


def _figure(template: str, value: float | None) -> str:
    return "" if value is None else template.format(value)


def _line(label: str, *parts: str) -> list[str]:
    return textwrap.wrap(
        ", ".join(filter(None, parts)),
        width=100,
        initial_indent=f"{label:<{_INDENT}}",
        subsequent_indent=" " * _INDENT,
        break_on_hyphens=False,
    )
