"""`cotside doctor`."""

from __future__ import annotations

import argparse
from pathlib import Path

from cotside.commands.options import add_box_options
from cotside.errors import CotsideError
from cotside.files.writing import check_output

CHECKS = ("settings", "camera", "gpu", "bundle", "agreement", "latency", "clock", "disk", "broker")


def configure(parser: argparse.ArgumentParser) -> None:
    """Check this box from camera to broker, and say how to fix what is wrong."""
    parser.add_argument(
        "--only", nargs="+", choices=CHECKS, default=CHECKS, metavar="CHECK", help=f"some of: {', '.join(CHECKS)}"
    )
    parser.add_argument(
        "--snapshot", type=Path, metavar="PNG", help="also draw what the camera sees, to aim it; this shows the patient"
    )
    add_box_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from cotside.commands.checkup import Doctor

    names, failed = [name for name in CHECKS if name in args.only], []
    if args.snapshot:
        check_output(args.snapshot, [Path(given) for given in (args.config, args.source) if given])
        names.append("snapshot")
    for name, verdict, detail in Doctor(vars(args)).examine(names):
        print(f"{verdict:<5}{name:<10}{detail}", flush=True)
        failed += [name] * (verdict == "FAIL")
    if failed:
        raise CotsideError(f"failed: {', '.join(failed)}; the remedies are above")
