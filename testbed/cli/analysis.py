"""`testbed replay`, `testbed export` and `testbed waveform`."""

import gc
import json
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from testbed.cli._receivers import choices
from testbed.cli._waiting import waiting
from testbed.cli.link import link_from
from testbed.cli.remote import AsJson
from testbed.cli.summary import print_result
from testbed.errors import InputError, unwritable

if TYPE_CHECKING:
    from testbed.protocol.results import PacketRows

File = Annotated[Path, Argument(help="SigMF, raw IQ, NumPy, MATLAB, WAV, CSV and more.")]
Receiver = Annotated[str, Option(help=choices(truth=True))]
LinkPath = Annotated[
    Path | None, Option("--link", help="The link file, for a recording made by another tool.")
]
Seed = Annotated[int | None, Option(min=0, help="The payload's seed, in place of the stored one.")]
Datatype = Annotated[str | None, Option(help="Of a raw file: cf32_le, ci16_le, ci8, cu8 ...")]
Channel = Annotated[int | None, Option(help="Which of several channels, from 0.")]
Channels = Annotated[int | None, Option(help="How many channels alternate in a raw file.")]
Offset = Annotated[int, Option(help="Bytes to skip at the start of the file.")]
Member = Annotated[str | None, Option(help="A recording in an archive, or a variable: rx, or I+Q.")]
Rate = Annotated[str | None, Option(help='What the file was recorded at, such as "2 MHz".')]
Frequency = Annotated[str | None, Option(help="The centre frequency that it was recorded at.")]
SwapIq = Annotated[bool, Option("--swap-iq", help="Exchange I and Q.")]
ZeroNans = Annotated[bool, Option("--zero-nans", help="Read NaN and infinity as zero.")]
CancelTones = Annotated[bool, Option(help="Take tones out of the samples before the receiver.")]
NoVerify = Annotated[bool, Option("--no-verify", help="Skip the checksum.")]


def replay(
    context: typer.Context,
    file: File,
    receiver: Receiver = "joint",
    link: LinkPath = None,
    seed: Seed = None,
    datatype: Datatype = None,
    channel: Channel = None,
    channels: Channels = None,
    offset: Offset = 0,
    member: Member = None,
    sample_rate: Rate = None,
    frequency: Frequency = None,
    swap_iq: SwapIq = False,
    zero_nans: ZeroNans = False,
    no_verify: NoVerify = False,
    hide_truth: Annotated[
        bool, Option("--hide-truth", help="Score a simulated recording as if a radio had made it.")
    ] = False,
    plot: Annotated[Path | None, Option(help="Draw the capture: a .png, .pdf or .svg.")] = None,
    packets: Annotated[Path | None, Option(help="Write one CSV row a packet.")] = None,
    as_json: AsJson = False,
    cancel_tones: CancelTones = True,
) -> None:
    """Analyse a recording: BER, and MSE against the bound. Needs no service."""
    _load_libraries()
    from testbed import analysis

    with ExitStack() as stack:
        analysed = analysis.replay(
            file,
            receiver,
            link=link,
            seed=seed,
            hide_truth=hide_truth,
            cancel_tones=cancel_tones,
            on_rows=stack.enter_context(_csv(packets, file)) if packets else None,
            on_progress=stack.enter_context(waiting("Analysing")),
            **_reader_options(context),
        )
    if as_json:
        print(analysed.result.model_dump_json())
    else:
        print_result(analysed.result)
    if plot is not None:
        with waiting("Drawing"):
            analysis.plot(analysed, plot)


def export(
    context: typer.Context,
    file: File,
    out: Annotated[Path, Argument(help="A .npz for NumPy, or a .mat for MATLAB.")],
    receiver: Receiver = "joint",
    link: LinkPath = None,
    seed: Seed = None,
    datatype: Datatype = None,
    channel: Channel = None,
    channels: Channels = None,
    offset: Offset = 0,
    member: Member = None,
    sample_rate: Rate = None,
    frequency: Frequency = None,
    swap_iq: SwapIq = False,
    zero_nans: ZeroNans = False,
    no_verify: NoVerify = False,
    samples: Annotated[bool, Option(help="Include the recording's samples.")] = True,
    cancel_tones: CancelTones = True,
) -> None:
    """Write a capture's samples, bits, symbols and estimates for NumPy or MATLAB."""
    _load_libraries()
    from testbed import analysis

    options = _reader_options(context) | {"cancel_tones": cancel_tones}
    with waiting("Exporting") as update:
        result = analysis.export(
            file,
            out,
            receiver,
            link=link,
            seed=seed,
            samples=samples,
            on_progress=update,
            **options,
        )
    print(f"Wrote {out}: {result.packets_found:,} of {result.packets_sent:,} packets were found.")


def waveform(
    context: typer.Context,
    folder: Annotated[Path | None, Argument(help="Where to write. [default: waveform]")] = None,
    out: Annotated[Path | None, Option(help="The same, as an option.")] = None,
    packets: Annotated[int, Option(min=1, max=1 << 24)] = 100,
    seed: Annotated[int, Option(min=0, help="Of the payload.")] = 0,
    preset: Annotated[str, Option(help="radio or paper.")] = "radio",
    constellation: Annotated[str | None, Option(help="bpsk, qpsk, 16qam or 64qam.")] = None,
    pilots: int | None = None,
    data_symbols: int | None = None,
    carriers: int | None = None,
    cp: Annotated[int | None, Option(help="Samples of cyclic prefix.")] = None,
    sample_rate: Annotated[str, Option(help="The rate that it will be played at.")] = "1 MHz",
    frequency: Annotated[str | None, Option(help="The centre of the second hop.")] = None,
    datatype: Annotated[str, Option(help="cf32_le, ci16_le, ci8 ...")] = "cf32_le",
    force: Annotated[bool, Option("--force", help="Replace another waveform there.")] = False,
    as_json: AsJson = False,
) -> None:
    """Write the source's and the relay's streams and the link file, for any tool to play."""
    from testbed import analysis, files

    described = {"link": link_from(context), "packets": packets, "seed": seed}
    described |= {"sample_rate_hz": sample_rate, "frequency_hz": frequency}
    plan = files.validate(described, analysis.LinkFile, "waveform")
    with waiting("Writing") as update:
        folder = out or folder or Path("waveform")
        written = analysis.write_waveform(folder, plan, datatype, force, on_progress=update)
    if as_json:
        facts = vars(written) | {"packets": packets, "sample_rate_hz": plan.sample_rate_hz}
        print(json.dumps(facts | {"datatype": datatype}, default=str))
        return
    print(f"Wrote {packets:,} packets, {written.samples:,} samples of {datatype} a stream:")
    print(f"  {written.source}  play this from the source")
    print(f"  {written.relay}   add this to what the relay forwards")
    print(f"Score a recording with: testbed replay FILE --link {written.link} --datatype cf32_le")


def _reader_options(context: typer.Context) -> dict[str, Any]:
    given = context.params
    same = ("datatype", "channel", "channels", "offset", "member", "swap_iq", "zero_nans")
    return {name: given[name] for name in same} | {
        "sample_rate_hz": given["sample_rate"],
        "frequency_hz": given["frequency"],
        "verify": not given["no_verify"],
    }


def _load_libraries() -> None:
    """What they make is kept for good, so searching it for garbage would only slow the start."""
    gc.disable()
    try:
        import_module("testbed.analysis.replaying")
        import_module("testbed.phy").is_compiled()  # loads Numba and the kernels' source
    finally:
        gc.freeze()
        gc.enable()


@contextmanager
def _csv(path: Path, recording: Path) -> Iterator[Callable[["PacketRows"], None]]:
    import csv

    from testbed.protocol.results import PacketRows

    if path.suffix.lower() != ".csv" or path.resolve() == recording.resolve():
        raise InputError(f"{path}: --packets takes the name of a .csv file to write")
    try:
        file = path.open("w", newline="")
    except OSError as error:
        raise unwritable(path, error) from None
    with file:
        writer = csv.writer(file)
        writer.writerow(PacketRows.model_fields)
        yield lambda rows: writer.writerows(zip(*(column for _, column in rows), strict=True))
