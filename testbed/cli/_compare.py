"""`testbed compare`."""

from typing import Annotated

import typer
from typer import Option

from testbed.cli._comparison import AtBer, print_pairs
from testbed.cli._receivers import choices
from testbed.cli._waiting import waiting
from testbed.cli.analysis import (
    CancelTones,
    Channel,
    Channels,
    Datatype,
    File,
    Frequency,
    LinkPath,
    Member,
    NoVerify,
    Offset,
    Rate,
    Seed,
    SwapIq,
    ZeroNans,
    _reader_options,
)
from testbed.cli.remote import AsJson
from testbed.errors import ReceiverError


def compare(
    context: typer.Context,
    file: File,
    receivers: Annotated[
        str, Option(help=f"Two or more, with commas between them: {choices(truth=True)}")
    ] = "joint,paper",
    at_ber: AtBer = 1e-2,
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
    cancel_tones: CancelTones = True,
    as_json: AsJson = False,
) -> None:
    """Compare receivers in pairs on one recording's packets. Needs no service."""
    with waiting("Comparing") as update:
        from pydantic_core import to_json

        from testbed.analysis.replaying import open_for_replay
        from testbed.campaigns._recording_comparison import compare_recording
        from testbed.phy.receivers import registry

        chosen = [registry.find(name.strip(), truth=True) for name in receivers.split(",")]
        opened = open_for_replay(file, link, seed, **_reader_options(context))
        found = compare_recording(*opened, chosen, at_ber, cancel_tones, update)
    if as_json:
        print(to_json(found).decode())
    else:
        for name, result in found.results.items():
            ber = "no BER" if result.ber is None else f"BER {result.ber:.2e}"
            counts = f"{result.bit_errors:,} errors in {result.packets_found:,} packets"
            why = f". {result.diagnosis.message}" if result.diagnosis else ""
            print(f"{name:{max(map(len, found.results))}}  {ber}, {counts}{why}")
        print_pairs(found.comparisons, found.snr_gains)
    if found.errors:
        raise ReceiverError("\n".join(found.errors.values()))
