"""`cotside demo`."""

from __future__ import annotations

import argparse

from cotside.commands.options import add_broker_options, seconds, whole_number


def configure(parser: argparse.ArgumentParser) -> None:
    """A simulated patient through the real loop to a broker, shown as a subscriber sees it, and on the ward page."""
    parser.add_argument("--seconds", type=seconds, default=60.0)
    parser.add_argument("--seed", type=whole_number(0), default=1, help="another seed draws another patient")
    parser.add_argument(
        "--beds", type=whole_number(1, 8), default=1, help="with more than one, the second has a bradycardia"
    )
    parser.add_argument(
        "--port", type=whole_number(0, 65535), default=0, help="for the ward page (default: any free one)"
    )
    add_broker_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from cotside_calibration.demo import demo

    demo(args)
