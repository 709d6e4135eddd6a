"""`testbed simulate` and `testbed figures`: Monte Carlo trials on the paper's channel."""

import json
import math
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from testbed.cli._comparison import AtBer, print_pairs
from testbed.cli._receivers import choices
from testbed.cli._waiting import Update, waiting
from testbed.cli.link import link_from
from testbed.cli.remote import AsJson
from testbed.errors import InputError, ReceiverError
from testbed.phy.receivers import registry

if TYPE_CHECKING:
    from testbed.campaigns.cluster import Cluster
    from testbed.campaigns.simulation import Results

_MAX_VALUES = 1000

Trials = Annotated[int, typer.Option(help="Trials at each point.")]
Seed = Annotated[int, typer.Option(help="The same seed gives the same numbers on any workers.")]
Workers = Annotated[int | None, typer.Option(help="Local processes. [default: one a core]")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Use this Dask scheduler's workers instead.")
]
Setting = Annotated[int | None, typer.Option(help="[default: the preset's]")]


def simulate(
    context: typer.Context,
    snr: Annotated[str, typer.Option(help="SNRs in dB: 10,30 or FIRST:LAST:STEP.")] = "10:40:10",
    phase_noise: Annotated[str, typer.Option(help="Wiener variances, rad² a sample.")] = "1e-4",
    trials: Trials = 100,
    seed: Seed = 0,
    receivers: Annotated[
        str,
        typer.Option("--receivers", "--receiver", help=f"Which to compare: {choices(truth=True)}"),
    ] = "joint,paper,conventional,ignore,genie",
    preset: Annotated[str, typer.Option(help="The link: paper or radio.")] = "paper",
    constellation: Annotated[str, typer.Option(help="bpsk, qpsk, 16qam or 64qam.")] = "qpsk",
    pilots: Setting = None,
    data_symbols: Setting = None,
    carriers: Setting = None,
    cp: Setting = None,
    h_taps: Annotated[int | None, typer.Option(help="First hop's taps. [default: 6]")] = None,
    g_taps: Annotated[int | None, typer.Option(help="Second hop's taps. [default: 6]")] = None,
    gain: Annotated[str, typer.Option(help="Relay amplitude gain, or `rule`.")] = "1",
    ber: Annotated[bool, typer.Option(help="Detect the data too.")] = True,
    workers: Workers = None,
    scheduler: Scheduler = None,
    out: Annotated[Path | None, typer.Option(help="A folder for tables and figures.")] = None,
    as_json: AsJson = False,
    at_ber: AtBer = 1e-2,
) -> None:
    """Measure BER, and MSE against the bound, by Monte Carlo trials."""
    failed: set[str] = set()

    def keep(results: "Results") -> None:
        from testbed.campaigns.simulation.output import write_tables

        for name in results.errors.keys() - failed:
            failed.add(name)
            print(f"error: {results.errors[name]}", file=sys.stderr)
        if out is not None and results.points:
            write_tables(results, out)

    with waiting("Simulating") as update:
        from testbed.campaigns.simulation import Sweep, run_sweep

        sweep = Sweep(
            snr_db=_numbers("--snr", snr),
            phase_noise=_numbers("--phase-noise", phase_noise),
            receivers=tuple(name.strip() for name in receivers.split(",")),
            trials=trials,
            seed=seed,
            link=link_from(context),
            gain=None if gain == "rule" else _number("--gain", gain),
            detect=ber,
            at_ber=at_ber,
        )

        for receiver in sweep.receivers:  # a mistake in a file shows before any worker starts
            registry.find(receiver, truth=True)

        advance = _counter(update, len(sweep.conditions) * trials)
        with chosen_cluster(workers, scheduler) as cluster:
            _make_room(out)
            results = run_sweep(sweep, cluster, advance, keep)
    if as_json:
        print(results.model_dump_json())
    else:
        _print_points(results)
        # The files hold every pair. A terminal has room for those with the first receiver.
        pairs, gains = (
            [row for row in rows if row["baseline"] == results.sweep.names[0]]
            for rows in (results.comparisons, results.snr_gains)
        )
        print_pairs(pairs, gains, ("snr_db", "phase_noise"))
    if out is not None:
        with waiting("Drawing"):
            from testbed.campaigns.simulation.plots import draw_sweep

            draw_sweep(results, out)
        print(f"Tables and figures are in {out}", file=sys.stderr)
    if failed:
        raise ReceiverError(f"the points at which {', '.join(sorted(failed))} failed are left out")


def figures(
    out: Annotated[Path, typer.Option(help="A folder for tables and figures.")] = Path("figures"),
    trials: Trials = 200,
    seed: Seed = 0,
    workers: Workers = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
) -> None:
    """Redraw the paper's figures with `joint` added, and test its claims."""
    with waiting("Simulating") as update:
        from testbed.campaigns.simulation import Sweep
        from testbed.campaigns.simulation.paper import CASES, redraw_paper

        Sweep(trials=trials, seed=seed)  # refuses bad values before anything starts
        with chosen_cluster(workers, scheduler) as cluster:
            _make_room(out)
            claims = redraw_paper(cluster, out, trials, seed, _counter(update, CASES * trials))
    if as_json:
        drawn = sorted(str(path) for path in out.glob("fig-*") if path.suffix != ".csv")
        print(json.dumps({"figures": drawn, "claims": [claim.model_dump() for claim in claims]}))
    else:
        for claim in claims:
            print(f"{'agrees ' if claim.agrees else 'differs'}  {claim.claim}: {claim.measured}")
    print(f"Tables and figures are in {out}", file=sys.stderr)


def chosen_cluster(workers: int | None, scheduler: str | None) -> AbstractContextManager["Cluster"]:
    """The cluster that `--workers` and `--scheduler` ask for."""
    from testbed.campaigns.cluster import open_cluster

    if scheduler is not None and workers is not None:
        print("--workers is ignored: the scheduler has its own.", file=sys.stderr)
    return open_cluster(workers, scheduler)


def _make_room(out: Path | None) -> None:
    from testbed.campaigns.simulation.output import prepare_folder

    if out is not None and (earlier := prepare_folder(out)):
        print(f"The earlier results in {out} were moved to {earlier}", file=sys.stderr)


def _counter(update: Update, trials: int) -> Callable[[int], None]:
    """To be told how many more trials are done."""
    done = 0

    def advance(count: int) -> None:
        nonlocal done
        done += count
        update(done, trials, f"{done:,} of {trials:,} trials")

    return advance


def _number(option: str, text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{option}: {text!r} is not a finite number")
    return value


def _numbers(option: str, text: str) -> tuple[float, ...]:
    """A comma-separated list of numbers and of inclusive FIRST:LAST:STEP ranges."""
    values = []
    for item in text.split(","):
        match [_number(option, part) for part in item.split(":")]:
            case [value]:
                values.append(value)
            case [first, last, step] if step > 0 and 0 <= (last - first) / step < _MAX_VALUES:
                count = int((last - first) / step + 1e-9) + 1
                values += [round(first + n * step, 12) for n in range(count)]
            case _:
                raise InputError(
                    f"{option}: {item!r} is not a rising FIRST:LAST:STEP, such as 0:40:5, of at"
                    f" most {_MAX_VALUES} values"
                )
    return tuple(values)


def _print_points(results: "Results") -> None:
    def shown(value: float | None, form: str) -> str:
        return "-" if value is None else format(value, form)

    width = max(12, *map(len, results.sweep.names))
    row = partial("{:>4} {:>7} {:<{w}} {:>7} {:>18} {:>6}  {:>5} {:>5} {:>5}".format, w=width)
    print("MSE / bound, dB".rjust(67 + width))
    print(row("SNR", "σ²_Δ", "receiver", "BER", "95% interval", "missed", "h", "g", "phase"))
    for p in results.points:
        interval = f"{shown(p.ber_low, '.1e')} to {shown(p.ber_high, '.1e')}" if p.bits else "-"
        excess = (shown(x, "z.1f") for x in (p.excess_db.h, p.excess_db.g, p.excess_db.phase))
        point = f"{p.snr_db:g}", f"{p.phase_noise:.2g}", p.receiver
        print(row(*point, shown(p.ber, ".1e"), interval, p.packets_missed, *excess))
