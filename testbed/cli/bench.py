"""`testbed doctor` and `testbed calibrate`."""

import contextlib
import dataclasses
import json
import signal
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from testbed._signals import ending_signals
from testbed.cli._waiting import each_awaited, waiting
from testbed.cli.remote import AsJson, CaFile, Token, Url
from testbed.errors import InputError, TestbedError

if TYPE_CHECKING:
    from testbed.bench.calibrate import CalibrationOutcome
    from testbed.bench.doctor.finding import Finding
    from testbed.bench.reach import Reach

BenchName = Annotated[
    str, typer.Option("--bench", help="A bench file, or a shipped bench such as sim.")
]
_DEFAULT_BENCH = "bench.toml"


def doctor(
    bench: BenchName = _DEFAULT_BENCH,
    url: Url = None,
    token: Token = None,
    ca_file: CaFile = None,
    as_json: AsJson = False,
) -> None:
    """Check the libraries, each radio, the service, each hop, and that the host keeps up.

    It transmits briefly, at the bench's gains. The exit status is 1 if a check fails.
    """
    from testbed.bench.doctor.examination import examine
    from testbed.bench.doctor.finding import Finding
    from testbed.radios.calibration import own_calibration_path

    checks: list[Finding] = []

    def report(check: Finding) -> None:
        checks.append(check)
        if not as_json:
            _print_check(check)

    try:
        with _reach(bench, url, token, ca_file, calibrated=True) as reach:
            for check in each_awaited("Checking", examine(reach, own_calibration_path(bench))):
                report(check)
    except TestbedError as error:
        report(Finding("bench file", "failed", str(error)))
    failed, warned = (sum(c.status == status for c in checks) for status in ("failed", "warning"))
    if as_json:
        print(json.dumps({"ok": not failed, "checks": list(map(dataclasses.asdict, checks))}))
    else:
        print(f"\n{failed} failed, {warned} with a warning." if failed + warned else "\nAll well.")
    if failed:
        raise typer.Exit(1)


def calibrate(
    bench: BenchName = _DEFAULT_BENCH,
    url: Url = None,
    token: Token = None,
    ca_file: CaFile = None,
    as_json: AsJson = False,
) -> None:
    """Measure crystal errors, noise floors and gains that do not clip, for later captures.

    It transmits briefly, within the bench's limits, and saves the figures beside the bench file.
    """
    from testbed.bench.calibrate import calibrate as run
    from testbed.radios.calibration import save_calibration

    with waiting("Calibrating"), _reach(bench, url, token, ca_file, calibrated=False) as reach:
        outcome = run(reach)
        adoption = reach.hand_over(outcome.calibration)
    outcome.warnings.extend(adoption.warnings)
    if not as_json:
        _print_outcome(outcome)
    path = save_calibration(outcome.calibration, bench)
    if as_json:
        hops = [
            {"name": r.hop.name, "snr_db": r.snr_db, "level_dbfs": r.level_dbfs, "cfo_hz": r.cfo_hz}
            for r in outcome.readings
        ]
        rest = {"hops": hops, "warnings": outcome.warnings, "path": path and str(path)}
        rest["adopted"] = list(adoption.adopted)
        print(json.dumps(outcome.calibration.model_dump(mode="json") | rest))
        return
    if path is None:
        print(f"\nNot saved, since {bench} is a shipped bench: `testbed init {bench}` copies it.")
    else:
        print(f"\nSaved {path}.")
    if adoption.adopted:
        print(f"These agents use it from now on: {', '.join(adoption.adopted)}.")


@contextlib.contextmanager
def _reach(
    name: str, url: str | None, token: str | None, ca_file: Path | None, *, calibrated: bool
) -> Iterator["Reach"]:
    from testbed.bench.reach import Reach, service_client
    from testbed.radios import load_bench

    if name == _DEFAULT_BENCH and not Path(name).exists():
        raise InputError(
            f"there is no {name} here: make one with `testbed init`, or name one with --bench "
            "(--bench sim needs no radios)"
        )
    bench = load_bench(name, calibrated=calibrated)
    with contextlib.ExitStack() as stack:
        # Left to its default, a kill or a closed terminal would leave a transmitter on.
        for ending in ending_signals():
            previous = signal.signal(ending, lambda number, _: sys.exit(128 + number))
            stack.callback(signal.signal, ending, previous)
        client = stack.enter_context(service_client(bench, url, token, ca_file))
        yield stack.enter_context(Reach(bench, client))


def _print_check(check: "Finding") -> None:
    colour = {"ok": "green", "warning": "yellow", "failed": "red"}.get(check.status)
    typer.echo(f"{typer.style(f'{check.status:8}', fg=colour)} {check.name:18} {check.detail}")
    if check.remedy:
        typer.echo(f"{'':27} To mend it, {check.remedy}.")


def _print_outcome(outcome: "CalibrationOutcome") -> None:
    from testbed.radios import ROLES

    columns = ("ppm", "tx_gain_db", "rx_gain_db", "noise_floor_dbfs")
    print(f"{'':12}" + "".join(f"{column:>18}" for column in columns))
    for role in ROLES:
        if (figures := getattr(outcome.calibration, role)) is None:
            continue
        values = (getattr(figures, column) for column in columns)
        print(f"{role:12}" + "".join(f"{'-' if v is None else f'{v:g}':>18}" for v in values))
    print()
    for reading in outcome.readings:
        print(f"{reading.hop.name}: SNR {reading.snr_db:.1f} dB at {reading.level_dbfs:.1f} dBFS")
    for warning in outcome.warnings:
        print(f"warning: {warning}")
