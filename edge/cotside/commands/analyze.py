"""`cotside analyze`."""

from __future__ import annotations

import argparse
import json
import logging
from collections.abc import Callable
from pathlib import Path

from cotside.commands.options import add_monitor_options
from cotside.files import check_output, write_atomically
from cotside.reading import FIELDS, Reading

log = logging.getLogger(__name__)


def configure(parser: argparse.ArgumentParser) -> None:
    """Readings from a video or a trace CSV, at full speed."""
    parser.add_argument("file", type=Path)
    parser.add_argument("--format", choices=FORMATS, default="table")
    parser.add_argument(
        "--report", type=Path, metavar="HTML", help="also draw the recording, as one self-contained page"
    )
    add_monitor_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from cotside.cameras import open_recording
    from cotside.realtime.worker import make_monitor
    from cotside.settings import load_settings

    settings = load_settings(vars(args))
    if args.report:
        from cotside.reports.recording import recording_report

        check_output(args.report, [args.file])
    kept, count = [], 0
    with open_recording(args.file) as source, make_monitor(settings) as monitor:
        for count, reading in enumerate(monitor.run(source), 1):
            header, line = FORMATS[args.format]
            if header and count == 1:
                print(header)
            print(line(reading), flush=True)
            if args.report:
                kept.append(reading)
    if not count:
        log.warning("warning: %s is shorter than a second, so it gives no reading", args.file)
    if args.report:
        write_atomically(args.report, recording_report(args.file.name, settings.method, kept))


def _table_row(reading: Reading) -> str:
    hr, rr = ("-" if rate is None else f"{rate:.1f}" for rate in (reading.hr_bpm, reading.rr_bpm))
    timing = f"{reading.t_s:6.0f}  {reading.status:<11}"
    return f"{timing}  {hr:>6}  {reading.hr_confidence:10.2f}  {reading.hr_region or '-':<6}  {rr:>6}"


def _csv_row(reading: Reading) -> str:
    """No field of a reading from a file holds free text, so none needs quoting."""
    return ",".join("" if value is None else str(value) for value in reading.to_dict().values())


FORMATS: dict[str, tuple[str, Callable[[Reading], str]]] = {
    "table": ("   t_s  status       hr_bpm  confidence  region  rr_bpm", _table_row),
    "jsonl": ("", lambda reading: json.dumps(reading.to_dict())),
    "csv": (",".join(("schema", *FIELDS)), _csv_row),
}
