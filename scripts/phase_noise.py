#!/usr/bin/env python3
"""A phase-noise sweep, from its plan to its report, with the Python client.

With a service running, such as `testbed serve --sim`:

    python scripts/phase_noise.py --out reports/phase-noise
"""

import argparse
import sys

from rich.progress import Progress

from testbed.campaigns.report import write_report
from testbed.client import Client
from testbed.client.campaigns import Campaigns
from testbed.errors import TestbedError


def main() -> None:
    parser = argparse.ArgumentParser(description="Sweep the phase noise added to the waveform.")
    parser.add_argument("--out", default="reports/phase-noise", help="the report's folder")
    parser.add_argument("--max-captures", type=int, default=40, help="the cap on each point")
    parser.add_argument("--packets", type=int, default=100, help="in each capture")
    options = parser.parse_args()

    plan = {
        "name": "Phase noise",
        "description": "Wiener phase noise is added at the source, on top of the radios' own.",
        "receivers": ["joint", "paper", "conventional"],
        "capture": {"packets": options.packets},
        "sweep": {"added_phase_noise": [0, 1e-5, 1e-4, 3e-4, 1e-3, 3e-3]},
        "stop": {"width": 0.5, "max_captures": options.max_captures},
    }
    # The address and the token come from TESTBED_URL and TESTBED_TOKEN, or from ./captures.
    with Client() as testbed:
        campaigns = Campaigns(testbed)
        checked = campaigns.check(plan)
        print(f"At most {checked.captures[1]} captures and {checked.seconds[1] / 60:.0f} minutes.")
        campaign_id = campaigns.launch(plan).id
        print(f"Campaign {campaign_id} goes on in the service, even if this script ends.")

        with Progress() as progress:
            bar = progress.add_task("Captures")
            for campaign in campaigns.watch(campaign_id):
                total = campaign.captures + campaign.captures_left
                progress.update(bar, completed=campaign.captures, total=total)
        record = campaigns.record(campaign_id)

    for point in record.campaign.points:
        bers = (f"{name} {ber.ber:.1e}" for name, ber in point.receivers.items() if ber.bits)
        print(f"{point.values['added_phase_noise']:>6g} rad²: BER", ", ".join(bers))
    with Progress() as progress:
        bar = progress.add_task("Simulating the twin")
        page = write_report(
            record,
            options.out,
            twin_packets=options.packets * min(options.max_captures, 5),
            on_progress=lambda done, total: progress.update(bar, completed=done, total=total),
        )
    print(f"The campaign is {record.campaign.state}, and its report is {page}")


if __name__ == "__main__":
    try:
        main()
    except TestbedError as error:
        sys.exit(f"error: {error}")
