"""`testbed capture`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from testbed.cli._capture_progress import CaptureProgress
from testbed.cli._receivers import choices, served_name
from testbed.cli._waiting import waiting
from testbed.cli.remote import AsJson, CaFile, Token, Url, connect
from testbed.errors import InputError, TestbedError

if TYPE_CHECKING:
    from testbed.client import Client
    from testbed.protocol.api import Capture


def _hertz(about: str) -> Any:
    return typer.Option(metavar="HZ", help=about)


def capture(
    packets: Annotated[int | None, typer.Option(help="[default: 100]")] = None,
    continuous: Annotated[bool, typer.Option("--continuous", help="Run until Ctrl-C.")] = False,
    receiver: Annotated[
        list[str] | None,
        typer.Option(help=f"{choices()} Repeat it to compare."),
    ] = None,
    seed: Annotated[int | None, typer.Option(help="[default: drawn, and stored]")] = None,
    label: Annotated[str | None, typer.Option(help="Your own note.")] = None,
    frequency: Annotated[str | None, _hertz('The first hop: 2.42e9, or "2.42 GHz".')] = None,
    offset: Annotated[str | None, _hertz("From the first hop to the second.")] = None,
    sample_rate: Annotated[str | None, _hertz("Of all the radios.")] = None,
    source_gain: Annotated[str | None, typer.Option(metavar="DB", help="Transmit gain.")] = None,
    relay_gain: Annotated[str | None, typer.Option(metavar="DB", help="Transmit gain.")] = None,
    relay_rx_gain: Annotated[str | None, typer.Option(metavar="DB", help="Receive gain.")] = None,
    destination_gain: Annotated[
        str | None, typer.Option(metavar="DB", help="Receive gain.")
    ] = None,
    relay_mode: Annotated[
        str | None, typer.Option(help="loopback, stream, store, external or direct.")
    ] = None,
    added_phase_noise: Annotated[
        float | None, typer.Option(help="Put on the sent waveform: rad² a sample.")
    ] = None,
    preset: Annotated[str | None, typer.Option(help="The link: radio or paper.")] = None,
    constellation: Annotated[str | None, typer.Option(help="bpsk, qpsk, 16qam or 64qam.")] = None,
    pilots: int | None = None,
    data_symbols: int | None = None,
    request: Annotated[
        Path | None, typer.Option(help="A TOML or JSON request, which the options override.")
    ] = None,
    out: Annotated[Path | None, typer.Option(help="Download recording and plot here.")] = None,
    wait: Annotated[bool, typer.Option(help="Wait for the result.")] = True,
    key: Annotated[str | None, typer.Option(help="The same key launches only once.")] = None,
    url: Url = None,
    token: Token = None,
    ca_file: CaFile = None,
    as_json: AsJson = False,
    cancel_tones: Annotated[
        bool | None,
        typer.Option(help="Take tones out of the samples before the receiver. [default: on]"),
    ] = None,
) -> None:
    """Run one capture, and print its BER and MSE beside the bound.

    Whatever is left out takes the bench's default.
    """
    from testbed import files
    from testbed.client import CaptureFailedError

    body = files.read_document(request) if request else {}
    link = _given(
        preset=preset, constellation=constellation, pilots=pilots, data_symbols=data_symbols
    )
    if link and isinstance(body.setdefault("link", {}), dict):
        body["link"] |= link
    body |= _given(
        packets=packets,
        continuous=continuous or None,
        receivers=[name for names in receiver or [] for name in names.split(",")] or None,
        seed=seed,
        label=label,
        frequency_hz=frequency,
        offset_hz=offset,
        sample_rate_hz=sample_rate,
        source_gain_db=source_gain,
        relay_gain_db=relay_gain,
        relay_rx_gain_db=relay_rx_gain,
        destination_gain_db=destination_gain,
        relay_mode=relay_mode,
        added_phase_noise=added_phase_noise,
        cancel_tones=cancel_tones,
    )
    if out is not None:
        try:
            out.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"--out {out}: cannot be made ({error.strerror})") from None
    with connect(url, token, ca_file) as client:
        if isinstance(names := body.get("receivers"), list):
            body["receivers"] = [served_name(client, str(name)) or name for name in names]
        launched = client.launch(body, key=key)
        if not wait:
            print(launched.model_dump_json() if as_json else launched.id)
            return
        ended = _follow(client, launched)
        if ended.state != "done":
            if as_json:
                print(ended.model_dump_json())
            raise CaptureFailedError(ended)
        _report(client, ended, out, as_json)
        if failures := [analysis.error for analysis in ended.analyses if analysis.error]:
            raise TestbedError("\n".join(failures))


def _given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _follow(client: "Client", capture: "Capture") -> "Capture":
    """Show progress until the end. Ctrl-C or SIGTERM must not leave the radios transmitting."""
    import signal

    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        return _watch(client, capture)
    except KeyboardInterrupt:
        continuous = capture.request.continuous
        return _watch(client, (client.stop if continuous else client.cancel)(capture.id))
    finally:
        signal.signal(signal.SIGTERM, before)


def _watch(client: "Client", capture: "Capture") -> "Capture":
    with waiting("Capture") as update:
        show = CaptureProgress(update)
        for each in client.watch(capture.id):
            show(capture := each.capture)
    return capture


def _report(client: "Client", capture: "Capture", out: Path | None, as_json: bool) -> None:
    import json

    from testbed.cli.summary import print_result

    assert capture.recording is not None
    recording = Path(client.status().data_folder) / capture.recording.path
    plot = None
    if out is not None:
        with waiting("Downloading"):
            recording, plot = client.download(capture.id, out), str(client.plot(capture.id, out))
    found = filter(None, map(capture.result_of, capture.request.receivers))
    results = [result.model_copy(update={"recording": str(recording)}) for result in found]
    if as_json:
        first, *others = (result.model_dump(mode="json") for result in results)
        about = {"id": capture.id, "state": capture.state, "seed": capture.request.seed}
        print(json.dumps(about | first | {"plot": plot, "other_receivers": others}))
        return
    print(f"Capture {capture.id}, seed {capture.request.seed}")
    for result in results:
        print()
        print_result(result)
    if plot:
        print(f"Plot: {plot}")
