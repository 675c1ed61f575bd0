"""`cotside demo`."""

from __future__ import annotations

import argparse

from cotside.commands.options import add_broker_options, seconds, whole_number


def configure(parser: argparse.ArgumentParser) -> None:
    """A simulated patient through the real loop to a broker, shown as a subscriber sees it."""
    parser.add_argument("--seconds", type=seconds, default=40.0)
    parser.add_argument("--seed", type=whole_number(0), default=1, help="another seed draws another patient")
    add_broker_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from cotside_calibration.demo import demo

    demo(args)
