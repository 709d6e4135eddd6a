"""`testbed campaign`: sweeps that the service runs, their reports, and bulk replay."""

import os
import shlex
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from testbed.cli._receivers import served_name
from testbed.cli._waiting import waiting
from testbed.cli.remote import AsJson, CaFile, Token, Url, connect
from testbed.errors import InputError, TestbedError
from testbed.phy.receivers import registry

if TYPE_CHECKING:
    from testbed.client import Client
    from testbed.client.campaigns import Campaigns
    from testbed.protocol.campaigns import Campaign, DryRun, Plan

app = typer.Typer(no_args_is_help=True, help="Run sweeps on the radios, and report them.")

_AGENTS_WAIT_S = 20

Id = Annotated[str | None, typer.Argument(help="The campaign. [default: the latest]")]
Follow = Annotated[bool, typer.Option("--follow", help="Show a progress bar until it ends.")]


@app.command()
def run(
    plan: Annotated[Path, typer.Argument(help="A TOML plan, such as scripts/ber_vs_power.toml.")],
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only check the points and estimate time and disk.")
    ] = False,
    detach: Annotated[bool, typer.Option("--detach", help="Return once it is launched.")] = False,
    max_captures: Annotated[
        int | None, typer.Option(min=1, max=100_000, help="In place of the plan's cap on a point.")
    ] = None,
    packets: Annotated[int | None, typer.Option(help="In place of the plan's, a capture.")] = None,
    url: Url = None,
    token: Token = None,
    ca_file: CaFile = None,
    as_json: AsJson = False,
    sim: Annotated[
        bool, typer.Option("--sim", help="Start a service and simulated radios for this run alone.")
    ] = False,
    data: Annotated[
        Path | None, typer.Option(help="With --sim, the data folder. [default: captures]")
    ] = None,
) -> None:
    """Check a plan, hand it to the service and follow it. Ctrl-C leaves it running."""
    from testbed import files
    from testbed.cli.campaign_bulk import replay_afterwards
    from testbed.cli.campaign_display import print_dry_run
    from testbed.client.campaigns import Campaigns
    from testbed.protocol.campaigns import Plan

    loaded = files.load(plan, Plan)
    if max_captures is not None:
        loaded = loaded.capped(max_captures)
    if packets is not None:
        changed = loaded.model_dump()
        changed["capture"]["packets"] = packets
        loaded = files.validate(changed, Plan, "--packets")
    if sim and (detach or url):
        raise InputError(
            "--sim starts a service that ends with this command: drop --detach and --url"
        )
    if data and not sim:
        raise InputError("--data needs --sim: a service that is running has its own folder")
    with _simulated(data_folder(data)) if sim else connect(url, token, ca_file) as client:
        campaigns = Campaigns(client)
        served = {name: served_name(client, name, plan.parent) for name in loaded.receivers}
        # The service loads no code for a plan, so a file that it lacks is run here, afterwards.
        own = {n: registry.find(n, beside=plan.parent) for n in served if served[n] is None}
        live = tuple(dict.fromkeys(filter(None, served.values()))) or ("joint",)
        loaded = loaded.model_copy(update={"receivers": live})
        with waiting("Checking the plan"):
            checked = _check(campaigns, loaded)
        print_dry_run(loaded, checked, sys.stdout if dry_run and not as_json else sys.stderr)
        if dry_run and as_json:
            print(checked.model_dump_json())
        if not checked.ok:
            raise InputError("\n".join(f"{plan}: {problem}" for problem in checked.problems))
        if dry_run:
            return
        campaign = campaigns.launch(loaded)
        print(f"Launched campaign {campaign.id}", file=sys.stderr)
        for name in own:
            label, equals, file = name.rpartition("=")
            option = shlex.quote(f"{label}{equals}{plan.parent / file}")
            print(
                f"The service does not run {name}, so it has no say in when a point stops. "
                + ("When the campaign ends, run" if detach else "At the end, this command will run")
                + f": testbed campaign replay {campaign.id} --receiver {option}",
                file=sys.stderr,
            )
        _show(campaigns, campaign, as_json, follow=not detach, private=sim)
        if own and not detach:
            replay_afterwards(client, campaign.id, own.values())


@app.command()
def status(
    campaign: Id = None,
    everything: Annotated[bool, typer.Option("--all", help="List every campaign.")] = False,
    follow: Follow = False,
    url: Url = None,
    token: Token = None,
    ca_file: CaFile = None,
    as_json: AsJson = False,
) -> None:
    """Show how far a campaign has got, with each point's BER."""
    import json

    from testbed.cli.campaign_display import headline

    with _campaigns(url, token, ca_file) as campaigns:
        if not everything:
            _show(campaigns, campaigns.get(campaign or latest(campaigns)), as_json, follow)
        elif as_json:
            print(json.dumps({"campaigns": [c.model_dump(mode="json") for c in campaigns.all()]}))
        else:
            print("\n".join(map(headline, campaigns.all())) or "There are no campaigns.")


@app.command()
def pause(
    campaign: Id = None,
    url: Url = None,
    token: Token = None,
    ca_file: CaFile = None,
    as_json: AsJson = False,
) -> None:
    """Launch no more captures. One that is on the air ends, and counts."""
    with _campaigns(url, token, ca_file) as campaigns:
        _brief(campaigns.pause(campaign or latest(campaigns, "running")), as_json)


@app.command()
def resume(
    campaign: Id = None,
    follow: Follow = False,
    url: Url = None,
    token: Token = None,
    ca_file: CaFile = None,
    as_json: AsJson = False,
) -> None:
    """Carry on with a paused campaign, or try a failed one's remaining points again."""
    with _campaigns(url, token, ca_file) as campaigns:
        resumed = campaigns.resume(campaign or latest(campaigns, "paused", "failed"))
        if follow:
            _show(campaigns, resumed, as_json, follow)
        else:
            _brief(resumed, as_json)


@app.command()
def cancel(
    campaign: Annotated[str, typer.Argument(help="The campaign's id.")],
    url: Url = None,
    token: Token = None,
    ca_file: CaFile = None,
    as_json: AsJson = False,
) -> None:
    """End a campaign for good. Its captures are kept, and it can still be reported."""
    with _campaigns(url, token, ca_file) as campaigns:
        _brief(campaigns.cancel(campaign), as_json)


def latest(campaigns: "Campaigns", *states: str) -> str:
    """The id of the newest campaign, or of the newest in one of `states`."""
    for campaign in campaigns.all():
        if not states or campaign.state in states:
            return campaign.id
    kind = f"{' or '.join(states)} " if states else ""
    raise InputError(f"the service has no {kind}campaign: `testbed campaign run PLAN` starts one")


def data_folder(data: Path | None) -> Path:
    return (data or Path(os.environ.get("TESTBED_DATA") or "captures")).expanduser()


@contextmanager
def _simulated(data: Path) -> Iterator["Client"]:
    from testbed.bench.local import LocalTestbed

    print("Starting the service, the simulated air and three agents...", file=sys.stderr)
    with ExitStack() as stack:
        with waiting("Starting"):
            testbed = stack.enter_context(LocalTestbed(data))
        yield testbed.client


@contextmanager
def _campaigns(url: str | None, token: str | None, ca_file: Path | None) -> Iterator["Campaigns"]:
    from testbed.client.campaigns import Campaigns

    with connect(url, token, ca_file) as client:
        yield Campaigns(client)


def _check(campaigns: "Campaigns", plan: "Plan") -> "DryRun":
    """The dry run, once the agents of a service that has just started have said their limits."""
    from testbed.client import ServiceError

    for second in range(_AGENTS_WAIT_S):
        try:
            return campaigns.check(plan)
        except ServiceError as error:
            if error.status != 409:
                raise
            if not second:
                print("Waiting for the agents to connect.", file=sys.stderr)
            time.sleep(1)
    return campaigns.check(plan)


def _brief(campaign: "Campaign", as_json: bool) -> None:
    from testbed.cli.campaign_display import headline

    print(campaign.model_dump_json() if as_json else headline(campaign))


def _show(
    campaigns: "Campaigns", campaign: "Campaign", as_json: bool, follow: bool, private: bool = False
) -> None:
    from testbed.cli.campaign_display import follow_campaign, print_campaign
    from testbed.client import ServiceError

    if follow:
        back = f"`testbed campaign status {campaign.id} --follow` picks it up"
        try:
            campaign = follow_campaign(campaigns.watch(campaign.id))
        except KeyboardInterrupt:
            if private:  # left running, it would go on when a service next opens this folder
                campaigns.pause(campaign.id)
                print("The campaign is paused, and its captures are kept.", file=sys.stderr)
                raise typer.Exit(130) from None
            print(f"The campaign goes on in the service: {back}.", file=sys.stderr)
            raise typer.Exit(130) from None
        except ServiceError as error:
            raise TestbedError(f"{error}. The campaign goes on once it is back: {back}") from None
    if as_json:
        print(campaign.model_dump_json())
    else:
        print_campaign(campaign, " --local" if private else "")
    if follow and campaign.state != "done":
        raise typer.Exit(1)
