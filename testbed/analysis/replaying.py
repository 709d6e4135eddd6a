"""The analysis of a whole file."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from testbed import recordings
from testbed._pace import LONG_S, Pace, roughly
from testbed.analysis._signal_search import centred
from testbed.analysis.analyser import BLOCK_SAMPLES, Analyser
from testbed.analysis.link_file import LinkFile
from testbed.errors import InputError
from testbed.phy.receivers.reception import PacketSamples, Reception
from testbed.phy.receivers.registry import AnyReceiver
from testbed.protocol.results import LiveView, PacketRows, Result

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Analysis:
    """The figures and the curves of one recording.

    >>> from testbed import analysis
    >>> analysed = analysis.replay("captures/sample", hide_truth=True)
    >>> analysed.result.mse_reference
    'data-aided'
    """

    result: Result
    view: LiveView


def open_for_replay(
    path: str | Path,
    link: LinkFile | str | Path | None = None,
    seed: int | None = None,
    *,
    find_signal: bool = True,
    **options: Any,
) -> tuple[recordings.Recording, recordings.Metadata]:
    """A recording at its link's sample rate and frequency, and the metadata to analyse it under.

    `link` and `seed` replace what the recording says. `options` are `recordings.open_recording`'s.
    With `find_signal`, another tool's recording is searched for a signal that is off its centre.
    """
    described = LinkFile.load(link) if isinstance(link, str | Path) else link
    recording = recordings.open_recording(path, **options)
    changes: dict[str, Any] = {} if seed is None else {"payload_seed": seed}
    if described is None:
        if recording.metadata.link is None:
            raise InputError(
                " ".join(
                    [
                        f"{path}: does not say what link it holds. Pass --link with the link file "
                        "that `testbed waveform` wrote.",
                        *recording.warnings,
                    ]
                )
            )
        recording = recording.tuned()
    else:
        if described.relay_mode and (made := recording.metadata.relay_mode) not in (None, "direct"):
            raise InputError(
                f"{path}: was made in relay_mode {made!r}, but its link file says 'direct'. "
                "Remove relay_mode from the link file."
            )
        own = None if "link" in described.model_fields_set else recording.metadata.link
        sent, tuning = own or described.link, (described.sample_rate_hz, described.frequency_hz)
        if find_signal and recording.metadata.relay_mode is None:
            recording = centred(recording, sent, *tuning)
        else:
            recording = recording.tuned(*tuning)
        if options.get("frequency_hz") is not None and described.frequency_hz is None:
            recording.warnings.append(
                "Not shifted: the link file has no frequency_hz to shift to from --frequency."
            )
        stated = {
            "link": sent,
            "payload_seed": described.seed if "seed" in described.model_fields_set else None,
            "packets_sent": described.packets,
            "relay_mode": described.relay_mode,
            "sample_rate_hz": recording.metadata.sample_rate_hz or described.sample_rate_hz,
        }
        changes = {key: value for key, value in stated.items() if value is not None} | changes
    if recording.metadata.status == "recording":
        changes |= {"status": "partial", "partial_reason": "its writer has not finished."}
    return recording, recording.metadata.replace(**changes)


def replay(
    path: str | Path,
    receiver: AnyReceiver = "joint",
    *,
    link: LinkFile | str | Path | None = None,
    seed: int | None = None,
    hide_truth: bool = False,
    on_rows: Callable[[PacketRows], None] | None = None,
    on_progress: Callable[[int, int], None] | None = None,
    on_reception: Callable[[Reception], None] | None = None,
    on_packet: Callable[[PacketSamples], None] | None = None,
    cancel_tones: bool = True,
    **options: Any,
) -> Analysis:
    """Analyse a recording in flat memory. It gives the same numbers as the live run did.

    `receiver` is a name, `FILE.py:FUNCTION` or the function itself.

    `link` is a link file, for a recording that does not describe itself, and `seed` replaces the
    payload's. `options` are those of `recordings.open_recording`, such as `datatype`. `on_progress`
    is given the samples done and their total. `hide_truth` scores a simulated recording as if a
    radio had made it. With `cancel_tones` false, tones are reported but left in the samples.

    >>> from testbed import analysis
    >>> result = analysis.replay("captures/sample").result
    >>> result.packets_found, result.ber < 1e-3, result.mse_reference
    (8, True, 'truth')
    """
    recording, metadata = open_for_replay(path, link, seed, **options)
    if hide_truth and metadata.truth is not None:
        metadata = metadata.replace(truth=None, simulated=True)
    analyser = Analyser(
        metadata,
        receiver,
        str(path),
        on_reception=on_reception,
        on_packet=on_packet,
        cancel_tones=cancel_tones,
    )
    done, pace, warned = 0, Pace(), False
    for block in recording.blocks(BLOCK_SAMPLES):
        rows = analyser.feed(block)
        done += len(block)
        pace.advance(done)
        if not warned and (left_s := pace.left_s(recording.length)) > LONG_S:
            log.warning("%s: this analysis will take %s", path, roughly(left_s))
            warned = True
        if on_rows is not None and len(rows):
            on_rows(rows)
        if on_progress is not None:
            on_progress(done, recording.length)
    rows = analyser.finish()
    if on_rows is not None and len(rows):
        on_rows(rows)
    result = analyser.result()
    result.notes += recording.warnings
    # The analyser sees the samples after any shift in frequency, which a swap must come before.
    if result.diagnosis is not None and result.diagnosis.cause in ("wrong-link", "weak-signal"):
        assert metadata.link is not None
        if swapped := recordings.swap_warning(recording, metadata.link):
            result.diagnosis.cause, result.diagnosis.message = "swapped-iq", swapped
        elif any(note.startswith("Resampled") for note in recording.warnings):
            result.diagnosis.message += (
                " The link file's sample_rate_hz must be the rate that the waveform was played at."
            )
    return Analysis(result, analyser.view())
