"""`cotside analyze`."""

from __future__ import annotations

import argparse
import csv
import json
import logging
import sys
from collections.abc import Iterable
from pathlib import Path

from cotside.commands.options import add_monitor_options
from cotside.reading import FIELDS, Reading

log = logging.getLogger(__name__)


def configure(parser: argparse.ArgumentParser) -> None:
    """Readings from a video or a trace CSV, at full speed."""
    parser.add_argument("file", type=Path)
    parser.add_argument("--format", choices=WRITERS, default="table")
    add_monitor_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from cotside.cameras import open_recording
    from cotside.realtime.worker import make_monitor
    from cotside.settings import load_settings

    settings = load_settings(vars(args))
    with open_recording(args.file) as source, make_monitor(settings) as monitor:
        if not WRITERS[args.format](monitor.run(source)):
            log.warning("warning: %s is shorter than a second, so it gives no reading", args.file)


def table_row(reading: Reading) -> str:
    hr, rr = ("-" if rate is None else f"{rate:.1f}" for rate in (reading.hr_bpm, reading.rr_bpm))
    return f"{reading.t_s:6.0f}  {reading.status:<11}  {hr:>6}  {reading.hr_confidence:10.2f}  {reading.hr_region or '-':<6}  {rr:>6}"


def _table(readings: Iterable[Reading]) -> int:
    count = 0
    for count, reading in enumerate(readings, 1):
        if count == 1:
            print("   t_s  status       hr_bpm  confidence  region  rr_bpm")
        print(table_row(reading), flush=True)
    return count


def _jsonl(readings: Iterable[Reading]) -> int:
    count = 0
    for count, reading in enumerate(readings, 1):  # noqa: B007
        print(json.dumps(reading.to_dict()), flush=True)
    return count


def _csv(readings: Iterable[Reading]) -> int:
    writer, count = csv.DictWriter(sys.stdout, ("schema", *FIELDS), lineterminator="\n"), 0
    for count, reading in enumerate(readings, 1):
        if count == 1:
            writer.writeheader()
        writer.writerow(reading.to_dict())
    return count


WRITERS = {"table": _table, "jsonl": _jsonl, "csv": _csv}
