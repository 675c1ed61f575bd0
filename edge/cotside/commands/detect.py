"""`cotside detect`."""

from __future__ import annotations

import argparse
import json
import logging
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from cotside.commands.options import add_bundle
from cotside.errors import InputError

if TYPE_CHECKING:
    from cotside.numerics.boxes import Box

log = logging.getLogger(__name__)


def configure(parser: argparse.ArgumentParser) -> None:
    """Find the face and thorax in pictures, and whether they are an infant's, and print a JSON line for each."""
    parser.add_argument("images", nargs="+", metavar="IMAGE")
    add_bundle(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    """A bad picture gets a line with `error`, so that lines still pair with files, and the rest are done."""
    from cotside.cameras.still import read_still
    from cotside.engines.bundle import load_models
    from cotside.locate.detector import Detector

    code = 0
    line: dict[str, object]
    with closing(load_models(args.bundle)) as models:
        detector = Detector(models.detector)
        for name in args.images:
            try:
                frame = read_still(Path(name))
            except InputError as error:
                log.error("error: %s", error)
                line = {"file": name, "face": None, "thorax": None, "infant": None, "error": str(error)}
                code = error.exit_code
            else:
                patient = detector.detect(frame)
                line = {
                    "file": name,
                    "face": _fields(patient.face, frame.scale),
                    "thorax": _fields(patient.thorax, frame.scale),
                    "infant": None if patient.infant is None else round(patient.infant, 4),
                }
            print(json.dumps(line), flush=True)
    return code


def _fields(box: Box | None, scale: float) -> dict[str, float] | None:
    return (
        None
        if box is None
        else {
            name: round(value, 4 if name == "confidence" else 1)
            for name, value in asdict(box.scaled(1 / scale)).items()
        }
    )
