"""One capture as arrays, for NumPy and MATLAB."""

import logging
import os
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from testbed import phy
from testbed.analysis.link_file import LinkFile
from testbed.analysis.replaying import open_for_replay, replay
from testbed.errors import InputError, unwritable
from testbed.phy.receivers.reception import PacketSamples, Reception
from testbed.phy.receivers.registry import AnyReceiver
from testbed.protocol.results import PacketRows, Result

log = logging.getLogger(__name__)

MAX_SAMPLES = 1 << 27
"""1 GiB of them. The arrays are built in memory, and a MATLAB variable holds 2 GiB."""
_BYTES_A_SAMPLE = 35  # of memory, at the peak


def export(
    path: str | Path,
    out: str | Path,
    receiver: AnyReceiver = "joint",
    *,
    link: LinkFile | str | Path | None = None,
    seed: int | None = None,
    samples: bool = True,
    cancel_tones: bool = True,
    on_progress: Callable[[int, int], None] | None = None,
    **options: Any,
) -> Result:
    """Analyse a recording as `replay` does, and write its arrays to a `.npz` or a `.mat` file.

    >>> import numpy as np
    >>> from testbed import analysis
    >>> result = analysis.export("captures/sample", "capture.npz")
    >>> with np.load("capture.npz") as arrays:
    ...     arrays["y_data"].shape  # packets, data symbols, samples
    (8, 20, 64)
    """
    out = Path(out)
    if out.suffix not in (".npz", ".mat"):
        raise InputError(f"{out}: the name must end in .npz for NumPy or .mat for MATLAB")
    if out.exists() and Path(path).exists() and out.samefile(path):
        raise InputError(f"{out}: is the recording itself. Choose another name.")
    if not out.parent.is_dir():
        raise InputError(f"{out}: its folder does not exist")
    recording, metadata = open_for_replay(path, link, seed, **options)
    if recording.length > MAX_SAMPLES:
        raise InputError(
            f"{path}: has {recording.length:,} samples, and an export holds {MAX_SAMPLES:,}. Read "
            "it in blocks with recordings.open_recording, or use `testbed replay --packets`."
        )
    if (gigabytes := recording.length * _BYTES_A_SAMPLE / 1e9) >= 1:
        log.warning("%s: this export will need about %.1f GB of memory", path, gigabytes)
    receptions: list[Reception] = []
    packets: list[PacketSamples] = []
    rows = PacketRows()
    result = replay(
        path,
        receiver,
        link=link,
        seed=seed,
        on_rows=rows.extend,
        on_reception=receptions.append,
        on_packet=packets.append,
        on_progress=on_progress,
        cancel_tones=cancel_tones,
        **options | {"verify": False},  # it has just been
    ).result
    assert metadata.link is not None
    arrays = _received(receptions, metadata.link) | _windows(packets, metadata.link)
    scored = [row[1] for row in zip(rows.status, rows.start, strict=True) if row[0] == "found"]
    arrays |= {
        "scored": np.isin(arrays["start"], scored),
        "sent_bits": phy.payload(metadata.link, metadata.payload_seed or 0, arrays["index"]),
        "sample_rate_hz": metadata.sample_rate_hz or np.nan,
        "data_carriers": metadata.link.data_carriers,
        "pilot_carriers": metadata.link.pilot_carriers,
        "result_json": result.model_dump_json(),
        "metadata_json": metadata.model_dump_json(),
        **_figures(result),
    }
    if samples:
        arrays["samples"] = recording.samples
    _write(out, arrays)
    return result


def _received(receptions: list[Reception], link: phy.Link) -> dict[str, Any]:
    columns = defaultdict(list)
    for reception in receptions:
        for name in ("index", "bits", "llr", "symbols"):
            columns[name].append(getattr(reception, name))
        for name in ("start", "channel", "noise", "cfo", "phase_noise", "clock_offset_ppm"):
            columns[name].append(getattr(reception.packets, name))
    arrays = {name: np.concatenate(parts) for name, parts in columns.items()}
    shape = len(arrays["index"]), link.carriers
    arrays["h"], arrays["g"] = np.full((2, *shape), np.nan, np.complex64)
    arrays["phase"] = np.full(shape, np.nan, np.float32)
    bursts = np.concatenate([reception.bursts.start for reception in receptions])
    arrays["burst_start"] = np.full(shape[0], -1)
    for hops in (reception.hops for reception in receptions if len(reception.hops.packet)):
        arrays["h"][hops.packet] = np.fft.fft(hops.h, link.carriers)
        arrays["g"][hops.packet] = np.fft.fft(hops.g, link.carriers)
        arrays["phase"][hops.packet] = hops.phase
        relayed = hops.burst >= 0
        arrays["burst_start"][hops.packet[relayed]] = bursts[hops.burst[relayed]]
    return arrays


def _windows(packets: list[PacketSamples], link: phy.Link) -> dict[str, Any]:
    """What a receiver's function is given, and the known symbols that it would take from `link`."""
    n, used = link.carriers, link.used_carriers
    arrays: dict[str, Any] = {}
    for name in ("y_source", "y_relay", "s_source", "s_relay", "delay", "y_data"):
        shape = (link.data_symbols, n) if name == "y_data" else (n,)
        arrays[name] = np.full((len(packets), *shape), np.nan, np.complex64)
        for row, packet in enumerate(packets):
            if (values := getattr(packet, name)) is not None:
                arrays[name][row] = values
    for name in ("h_taps", "g_taps", "relay_noise", "noise", "phase_noise", "shift"):
        arrays[f"model_{name}"] = np.array([getattr(p.model, name) for p in packets], float)
    channel = np.zeros((len(packets), n), np.complex64)
    spectra = np.fft.fft(arrays["y_source"], norm="ortho")
    channel[:, used] = spectra[:, used] / link.source_training[used]
    return arrays | {
        "training_channel": channel,
        "source_training": link.source_training,
        "relay_training": link.relay_training,
        "pilot_values": link.known[-link.data_symbols :, link.pilot_carriers],
        "data_offsets": link.symbol_starts[-link.data_symbols :] - link.training_start,
        "constellation": link.modulation.points,
    }


def _figures(result: Result) -> dict[str, float]:
    figures = {
        name: getattr(result, name)
        for name in ("packets_sent", "packets_found", "bit_errors", "ber")
    }
    for group in ("mse", "mse_low", "mse_high", "hcrlb", "hcrlb_taps"):
        figures |= {f"{group}_{name}": value for name, value in getattr(result, group)}
    return {name: np.nan if value is None else value for name, value in figures.items()}


def _write(out: Path, arrays: dict[str, Any]) -> None:
    draft = out.with_name(f".{out.name}.{os.getpid()}")
    try:
        with draft.open("wb") as file:
            if out.suffix == ".npz":
                np.savez(file, **arrays)
            else:
                from scipy.io import savemat

                savemat(file, arrays, oned_as="column")
        draft.replace(out)
    except OSError as error:
        raise unwritable(out, error) from None
    finally:
        draft.unlink(missing_ok=True)
