"""`cotside pain`."""

from __future__ import annotations

import argparse
import json
from pathlib import Path
from typing import Any

from cotside.errors import InputError
from cotside.files.writing import check_output

NOTICE = "For research only. This is not a measure of pain in any patient."


def configure(parser: argparse.ArgumentParser) -> None:
    """Research only: train and test a pain indicator on your own labelled videos."""
    jobs = parser.add_subparsers(dest="job", metavar="JOB", required=True)
    train = jobs.add_parser("train", help="fit a model")
    evaluate = jobs.add_parser("eval", help="leave one subject out, in turn")
    predict = jobs.add_parser("predict", help="apply your model to a video")
    cry = jobs.add_parser("cry", help="measure the audio branch as a detector of crying")
    for job in (train, evaluate):
        job.add_argument("listing", type=Path, metavar="CSV", help="with the columns file, subject and label")
        job.add_argument("--channel", choices=("red", "green", "blue"), default="blue")
    train.add_argument("--out", type=Path, required=True, metavar="MODEL")
    predict.add_argument("video", type=Path)
    predict.add_argument("--model", type=Path, help="from cotside pain train")
    cry.add_argument("listing", type=Path, metavar="CSV", help="with the columns file, label and fold")
    cry.add_argument("--outside", type=Path, metavar="CSV", help="cries from another source, with the column file")
    for job in (train, evaluate, predict, cry):
        job.add_argument(
            "--swin", type=Path, metavar="DIR", help="a pretrained Swin Transformer (default: a small classifier)"
        )
    parser.set_defaults(run=lambda args: print(json.dumps(_run(args) | {"notice": NOTICE}, indent=1)))


def _run(args: argparse.Namespace) -> dict[str, Any]:
    if args.job == "predict" and args.model is None:
        raise InputError(
            "no pain model is shipped, as no public pain data exists to test one; train your own and give --model"
        )
    from cotside.engines.bundle import load_models
    from cotside_training.pain import audio, model, study

    embed = audio.Swin(args.swin) if args.swin else audio.Summary()
    if args.job == "cry":
        return study.cry_detection(args.listing, args.outside, embed)
    models = load_models()
    if args.job == "predict":
        fitted = model.load(args.model)
        if str(fitted["embedding"]) != embed.identity:
            raise InputError(
                f"{args.model} was trained on {fitted['embedding']} features, not {embed.identity}; "
                "give the same --swin"
            )
        return {
            "file": str(args.video),
            **model.predict(fitted, study.read_example(args.video, models, str(fitted["channel"]), embed)),
        }
    if args.job == "train":
        check_output(args.out, [args.listing])
    examples = study.read_cohort(args.listing, models, args.channel, embed)
    if args.job == "eval":
        return study.leave_one_subject_out(examples)
    fitted = model.fit(examples)
    model.save(args.out, fitted, args.channel, embed.identity)
    return {"model": str(args.out), "videos": len(examples), "uses_sound": "fusion" in fitted}
