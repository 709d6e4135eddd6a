"""One capture as arrays, for NumPy and MATLAB."""

import os
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from testbed import phy
from testbed.analysis.link_file import LinkFile
from testbed.analysis.replaying import open_for_replay, replay
from testbed.errors import InputError, unwritable
from testbed.phy.receivers.reception import Reception
from testbed.protocol.results import PacketRows, Result

MAX_SAMPLES = 1 << 27
"""1 GiB of them. The arrays are built in memory, and a MATLAB variable holds 2 GiB."""


def export(
    path: str | Path,
    out: str | Path,
    receiver: str = "joint",
    *,
    link: LinkFile | str | Path | None = None,
    seed: int | None = None,
    samples: bool = True,
    **options: Any,
) -> Result:
    """Analyse a recording as `replay` does, and write its arrays to a `.npz` or a `.mat` file."""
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
    receptions: list[Reception] = []
    rows = PacketRows()
    result = replay(
        path,
        receiver,
        link=link,
        seed=seed,
        on_rows=rows.extend,
        on_reception=receptions.append,
        **options,
    ).result
    assert metadata.link is not None
    arrays = _received(receptions, metadata.link)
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
    for hops in (reception.hops for reception in receptions if len(reception.hops.packet)):
        arrays["h"][hops.packet] = np.fft.fft(hops.h, link.carriers)
        arrays["g"][hops.packet] = np.fft.fft(hops.g, link.carriers)
        arrays["phase"][hops.packet] = hops.phase
    return arrays


def _figures(result: Result) -> dict[str, float]:
    figures = {
        name: getattr(result, name)
        for name in ("packets_sent", "packets_found", "bit_errors", "ber")
    }
    for group in ("mse", "hcrlb"):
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
