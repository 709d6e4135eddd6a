"""The report's page. Its images are inside it, it runs no script, and all text is escaped."""

import base64
from collections import defaultdict
from collections.abc import Sequence
from importlib import resources

import jinja2

from testbed import __version__, files
from testbed.campaigns._paired import in_words, unsettled
from testbed.campaigns.points import describe, show_value
from testbed.campaigns.report.figures import Plot
from testbed.campaigns.report.summary import MOST_LISTED, Summary
from testbed.campaigns.tables import Row


def render_page(
    summary: Summary,
    points: Sequence[Row],
    plots: Sequence[Plot],
    left_out: int,
    pairs: Sequence[Row],
    gains: Sequence[Row],
) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"number": _number, "describe": describe, "embedded": _embedded}
    template = resources.files(__package__).joinpath("page.html.jinja").read_text("utf-8")

    campaign, receivers = summary.campaign, summary.receivers
    sections = defaultdict(list)
    for plot in plots:
        sections[plot.section].append(plot)
    firsts = [row for row in points if row["receiver"] == receivers[0]]
    return environment.from_string(template).render(
        campaign=campaign,
        version=__version__,
        plan=files.dump_toml(campaign.plan.model_dump(mode="json", exclude_defaults=True)),
        axes=list(campaign.plan.sweep.axes),
        show_value=show_value,
        receivers=receivers,
        hashes={name: summary.hashes(name) for name in receivers},
        twinned={row["receiver"] for row in points if row["twin_packets_sent"]},
        incomplete=sorted({*summary.results, *campaign.plan.receivers} - set(receivers)),
        first_failure=summary.first_failure,
        pairs=pairs,
        gains=gains,
        in_words=in_words,
        unsettled=unsettled([*pairs, *gains]),
        simulated=any(row["simulated"] for row in points),
        references=sorted({row["mse_reference"] for row in points if row["mse_reference"]}),
        has_twin=any(row["twin_packets_sent"] for row in points),
        rows=points,
        firsts=firsts,
        sections=sections,
        left_out=left_out,
        spoilt=summary.spoilt.total(),
        first_spoilt=summary.first_spoilt,
        remarks=summary.remarks.most_common(20),
        most_listed=MOST_LISTED,
    )


def _number(value: float | None, form: str = ".2e") -> str:
    if value is None:
        return "–"
    return "0" if value == 0 else format(value, form).replace("e-0", "e-").replace("-", "−")


def _embedded(plot: Plot) -> str:
    return "data:image/png;base64," + base64.b64encode(plot.png.read_bytes()).decode()
