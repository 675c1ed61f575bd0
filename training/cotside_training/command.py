"""`cotside train`."""

from __future__ import annotations

import argparse
from pathlib import Path

from cotside.commands.options import whole_number


def configure(parser: argparse.ArgumentParser) -> None:
    """Train the detector or the student on the phantom, and export it to ONNX."""
    parser.add_argument("recipe", choices=("detector", "student"))
    parser.add_argument(
        "--data", type=Path, help="photographs and beat times for the phantom (default: drawn patients only)"
    )
    parser.add_argument(
        "--out", type=Path, help="the run's folder; an interrupted run there is resumed (default: runs/RECIPE)"
    )
    parser.add_argument("--steps", type=whole_number(1), help="default: as many as the shipped model had")
    parser.add_argument("--batch", type=whole_number(1), default=32)
    parser.add_argument("--seed", type=whole_number(0), default=0)
    parser.add_argument("--init", type=Path, metavar="CHECKPOINT", help="fine-tune these weights")
    parser.add_argument("--threads", type=whole_number(1), default=1)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    import torch

    from cotside.errors import InputError
    from cotside_training.export import export, load_model
    from cotside_training.loop import Run, train
    from cotside_training.recipes.detector import DetectorRecipe
    from cotside_training.recipes.student import StudentRecipe

    if args.data is not None and not args.data.is_dir():
        raise InputError(f"{args.data} is not a folder; see docs/training.md for what --data holds")
    torch.set_num_threads(args.threads)
    torch.set_flush_denormal(True)
    kind = DetectorRecipe if args.recipe == "detector" else StudentRecipe
    out = args.out or Path("runs", args.recipe)
    best = train(
        kind(args.data, args.seed, args.batch), Run(out, args.steps or kind.default_steps, args.seed, args.init)
    )
    export(load_model(best), out / f"{args.recipe}.onnx")
    print(out / f"{args.recipe}.onnx")
