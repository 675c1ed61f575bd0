"""Loading the two models: the shipped ones, or a bundle made by `cotside build`."""

from __future__ import annotations

import hashlib
import json
import logging
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cotside.engines import Engine, data_input
from cotside.engines.contract import MODELS, check_contract
from cotside.engines.onnx_runtime import OnnxEngine
from cotside.errors import CotsideError, InputError

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
MANIFEST = "manifest.json"
SHIPPED = Path(__file__).parents[1] / "models"


@dataclass
class Models:
    detector: Engine
    student: Engine
    backend: str = "onnxruntime"
    precision: str = "fp32"
    bundle: str | None = None  # The start of the manifest's checksum; None for the shipped models.
    fallback: str | None = None  # Why a bundle's TensorRT engines are not in use.

    @property
    def gpu_memory_mb(self) -> float | None:
        sizes = [getattr(engine, "memory_mb", 0.0) for engine in (self.detector, self.student)]
        return round(sum(sizes), 1) if self.backend == "tensorrt" else None

    def close(self) -> None:
        self.student.close()
        self.detector.close()


def checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def manifest_checksum(manifest: dict[str, Any]) -> str:
    """Covers every field but `checksum` itself."""
    return checksum(
        json.dumps({key: value for key, value in manifest.items() if key != "checksum"}, sort_keys=True).encode()
    )


def read_manifest(folder: Path) -> dict[str, Any]:
    """The manifest, once it and every file that it lists have been checked."""
    remedy = "make it again with cotside build"
    if not (folder / MANIFEST).is_file():
        raise InputError(f"{folder} is not a bundle: it has no {MANIFEST}; name a folder made by cotside build")
    try:
        manifest: dict[str, Any] = json.loads((folder / MANIFEST).read_bytes())
        version = manifest["format"]
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"the bundle {folder} is corrupt: {MANIFEST} cannot be read; {remedy}") from error
    if version != FORMAT_VERSION:
        raise InputError(
            f"the bundle {folder} has format {version}, and this cotside reads {FORMAT_VERSION}; upgrade cotside, "
            f"or {remedy}"
        )
    if manifest.get("checksum") != manifest_checksum(manifest):
        raise InputError(f"the bundle {folder} is corrupt: {MANIFEST} does not match its checksum; {remedy}")
    for name, expected in manifest["files"].items():
        if not (folder / name).is_file() or checksum((folder / name).read_bytes()) != expected:
            raise InputError(
                f"the bundle {folder} is corrupt: {name} is missing or does not match its checksum; {remedy}"
            )
    return manifest


def load_onnx(model: str, path: Path) -> OnnxEngine:
    engine = OnnxEngine(path)
    check_contract(model, engine, path)
    # The first run is slow, so spend it here.
    engine.run(np.ones(engine.inputs[data_input(engine.inputs)], np.float32))
    return engine


def load_models(folder: Path | None = None) -> Models:
    """Call it on the thread that will run the models."""
    if folder is None:
        return Models(*_load_both(SHIPPED))
    manifest = read_manifest(folder)
    precision, name, fallback = manifest["precision"], manifest["checksum"][:12], None
    if manifest["target"] == "tensorrt":
        try:
            detector, student = _load_tensorrt(folder, manifest)
            return Models(detector, student, "tensorrt", precision, name)
        except CotsideError as error:
            fallback = str(error)
            log.warning("warning: falling back to ONNX Runtime on the CPU: %s", fallback)
    return Models(*_load_both(folder), "onnxruntime", precision, name, fallback)


def _load_both(folder: Path) -> tuple[Engine, Engine]:
    return load_onnx("detector", folder / "detector.onnx"), load_onnx("student", folder / "student.onnx")


def _load_tensorrt(folder: Path, manifest: dict[str, Any]) -> list[Engine]:
    from cotside.engines import tensorrt

    here, built = tensorrt.platform(tensorrt.gpu_name()), manifest["tensorrt"]
    if here != built:
        was, now = (f"{p['library']} {p['version']} on {p['gpu'] or 'no GPU'}" for p in (built, here))
        raise CotsideError(f"the engines were built with {was}, but this box has {now}; run cotside build on this box")
    with ExitStack() as cleanup:
        engines: list[Engine] = []
        for model in MODELS:
            engines.append(tensorrt.TensorRtEngine((folder / f"{model}.engine").read_bytes()))
            cleanup.callback(engines[-1].close)
            check_contract(model, engines[-1], folder / f"{model}.engine")
        cleanup.pop_all()
    return engines
