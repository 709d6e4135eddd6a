"""Campaigns in a terminal."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TextIO

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from testbed.campaigns.points import show_value
from testbed.protocol.campaigns import Campaign, DryRun, Plan

_PATIENT_UPDATES = 6


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def print_dry_run(plan: Plan, checked: DryRun, file: TextIO) -> None:
    def span(ends: Iterable[str]) -> str:
        return " to ".join(dict.fromkeys(ends))

    def size(count: int) -> str:
        return f"{count / 1e9:.1f} GB" if count >= 1e9 else f"{count / 1e6:.0f} MB"

    usable = sum(point.problem is None for point in checked.points)
    basis = (
        f"from {checked.timed_captures} earlier captures" if checked.timed_captures else "a guess"
    )
    free = size(checked.disk_free_bytes)
    lines = [
        f"{plan.name}, on {'simulated' if checked.simulated else 'real'} radios",
        f"  points    {usable} of {len(checked.points)} within the radios' limits, {plan.order}",
        f"  captures  {span(f'{count:,}' for count in checked.captures)}",
        f"  time      {span(map(duration, checked.seconds))} ({basis})",
        f"  disk      {span(map(size, checked.disk_bytes))}, of {free} free",
        *(f"warning: {warning}" for warning in checked.warnings),
    ]
    print("\n".join(map(_printable, lines)), file=file)


def headline(campaign: Campaign) -> str:
    """A campaign in one line."""
    line = (
        f"{campaign.id}  {campaign.state}  {campaign.plan.name}: {campaign.points_ended} of "
        f"{campaign.points_total} points ended, {campaign.captures:,} captures counted, "
        f"{campaign.spoilt:,} spoilt"
    )
    if campaign.state == "running" and campaign.seconds_left:
        line += f", at most {duration(campaign.seconds_left)} left"
    return _printable(line)


def print_campaign(campaign: Campaign, report_options: str = "") -> None:
    """The headline, and each point's BER under each receiver."""
    axes = list(campaign.plan.sweep.axes)
    rows = [[*axes, "captures", "SNR, dB", "ended on", "receiver", "BER", "95% interval", "missed"]]
    for point in campaign.points:
        lead = [show_value(name, point.values[name]) for name in axes]
        snr = "-" if point.snr_db is None else f"{point.snr_db:.1f}"
        lead += [str(point.captures), snr, point.ended or "-"]
        for name, ber in point.receivers.items():
            figures = ["-", "-"]
            if ber.ber is not None:
                low, value = (f"{x:.1e}" if x else "0" for x in (ber.ber_low, ber.ber))
                figures = [value, f"{low} to {ber.ber_high:.1e}"]
            rows.append([*lead, name, *figures, str(ber.packets_missed)])
            lead = [""] * len(lead)
    print(headline(campaign))
    if campaign.note:
        print(_printable(campaign.note))
    if len(rows) > 1:
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for row in rows:
            print("  ".join(map(str.rjust, row, widths)))
    for name in campaign.plan.receivers:
        if failed := sum(point.failed_analyses.get(name, 0) for point in campaign.points):
            print(_printable(f"{name} failed on {failed:,} of the captures: the report says why."))
    if campaign.captures and campaign.state != "running":
        print(f"For its figures: testbed campaign report {campaign.id}{report_options}")


def follow_campaign(updates: Iterable[Campaign]) -> Campaign:
    """Show a bar, and the reason for any long wait, until the updates end. Returns the last."""
    note, lasted = None, 0
    with progress_bar("Captures") as update:
        for campaign in updates:
            remarks = [f"{campaign.points_ended}/{campaign.points_total} points"]
            if campaign.spoilt:
                remarks.append(f"{campaign.spoilt} spoilt")
            if campaign.seconds_left:
                remarks.append(f"at most {duration(campaign.seconds_left)} left")
            total = campaign.captures + campaign.captures_left
            update(campaign.captures, total, ", ".join(remarks))
            lasted = lasted + 1 if campaign.note == note else 0
            note = campaign.note
            if campaign.state == "running" and note and lasted == _PATIENT_UPDATES:
                print(_printable(note), file=sys.stderr)
    return campaign


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[..., None]]:
    """A bar on standard error, and `update(done, total, remark="")`. A log gets a line a tenth."""
    console = Console(stderr=True)
    remark_column = TextColumn("{task.fields[remark]}", markup=False)
    columns = title, BarColumn(24), MofNCompleteColumn(), TimeElapsedColumn(), remark_column
    tenths = 0

    def update(done: int, total: int, remark: str = "") -> None:
        nonlocal tenths
        progress.update(bar, completed=done, total=total, remark=remark)
        if not console.is_terminal and done < total and 10 * done // total > tenths:
            tenths = 10 * done // total
            print(f"{title} {done}/{total} {remark}".rstrip(), file=sys.stderr)

    with Progress(*columns, console=console, redirect_stdout=False) as progress:
        bar = progress.add_task(title, total=None, remark="")
        yield update


def _printable(text: str) -> str:
    """A name or a reason must not steer the terminal."""
    return "".join(character if character.isprintable() else " " for character in text)
