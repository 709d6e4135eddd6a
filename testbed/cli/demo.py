"""`testbed demo`."""

import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from testbed.cli._capture_progress import CaptureProgress
from testbed.cli._receivers import choices
from testbed.cli._waiting import Update, waiting
from testbed.cli.remote import AsJson
from testbed.phy.receivers import registry

if TYPE_CHECKING:
    from testbed.bench.local import LocalTestbed
    from testbed.protocol.api import Capture


def demo(
    radio: Annotated[
        str,
        typer.Option(help="A simulated bench: a shipped one, such as sim, or a file."),
    ] = "sim",
    data: Annotated[Path, typer.Option(help="The folder of recordings.")] = Path("captures"),
    packets: Annotated[int, typer.Option(min=1)] = 100,
    relay_mode: Annotated[
        str | None,
        typer.Option(help="loopback, stream, store, external or direct. [default: the bench's]"),
    ] = None,
    receiver: Annotated[str, typer.Option(help=choices())] = "joint",
    seed: Annotated[int, typer.Option(min=0, help="Of the payload and the channel.")] = 0,
    as_json: AsJson = False,
) -> None:
    """Run the whole testbed on this machine, for one capture.

    It starts the service and the agents, launches the capture through the REST API, prints BER
    and MSE beside the bound, and leaves a SigMF recording and a plot.
    """
    import json
    import signal

    from testbed import files
    from testbed.bench.local import LocalTestbed
    from testbed.cli.summary import print_result
    from testbed.client import CaptureFailedError
    from testbed.protocol.api import CaptureRequest

    fields = {"label": f"demo on {Path(radio).stem}", "packets": packets, "seed": seed}
    fields |= {"relay_mode": relay_mode, "receivers": [registry.find(receiver).name]}
    request = files.validate(fields, CaptureRequest, "the demo")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    own = ["--receiver", receiver] if registry.is_in_a_file(receiver) else []
    testbed = LocalTestbed(data.expanduser(), radio, service_arguments=own)
    _note(f"Starting the service, the simulated air and the agents ({radio})...")
    with waiting("Demo") as update, testbed:
        capture = _follow(testbed, testbed.client.launch(request), update)
        if capture.result is None or capture.recording is None:
            raise CaptureFailedError(capture)
        recording = testbed.data / capture.recording.path
        plot = testbed.client.plot(capture.id, recording.with_suffix(".png"))
    result = capture.result.model_copy(update={"recording": str(recording)})
    if as_json:
        about = {"id": capture.id, "state": capture.state, "radio": radio, "plot": str(plot)}
        print(json.dumps(about | result.model_dump(mode="json")))
        return
    print_result(result)
    print(f"{'Plot':<12}{plot}")


def _follow(testbed: "LocalTestbed", capture: "Capture", update: Update) -> "Capture":
    """Wait for the end, passing on what the service waits for, such as the one-off compile."""
    from testbed.errors import TestbedError

    _note(f"Running capture {capture.id}...")
    show = CaptureProgress(update)
    try:
        while True:
            with suppress(TimeoutError):
                return testbed.client.wait(capture.id, timeout=1)
            testbed.require_running()
            show(testbed.client.get(capture.id))
    except BaseException:
        # Left in the queue, it would run when a service next opens this folder.
        if testbed["service"].alive:
            with suppress(TestbedError):
                testbed.client.cancel(capture.id)
        raise


def _note(text: str) -> None:
    print(text, file=sys.stderr)
