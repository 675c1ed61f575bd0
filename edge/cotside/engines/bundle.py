"""Loading the two models: the shipped ones, or a bundle made by `cotside build`."""

from __future__ import annotations

import hashlib
import json
import logging
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from cotside.engines import Engine, data_input, tensorrt
from cotside.engines.contract import MODELS, check_contract
from cotside.engines.onnx_runtime import OnnxEngine
from cotside.errors import CotsideError, InputError

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
MANIFEST = "manifest.json"
SHIPPED = Path(__file__).parents[1] / "models"
NO_ENGINES = (
    "no engines have been built for this GPU; wait for cotside-build.service and read its journal, "
    "or run cotside build --target tensorrt"
)


@dataclass
class Models:
    detector: Engine
    student: Engine
    backend: str = "onnxruntime"
    precision: str = "fp32"
    bundle: str | None = None  # The start of the manifest's checksum; None for the shipped models.
    fallback: str | None = None  # Why a GPU, or a bundle's TensorRT engines, are not in use.
    has_engines: bool = False  # Whether the bundle was built for TensorRT.
    student_source: str | None = None  # The checksum of the float graph that a bundle's student was made from.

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


def load_onnx(model: str, path: Path, threads: int = 1) -> OnnxEngine:
    engine = OnnxEngine(path, threads)
    check_contract(model, engine, path)
    # The first run plans the memory and the second allocates it. Both are slow, so they come before the camera starts.
    for _ in range(2):
        engine.run(np.ones(engine.inputs[data_input(engine.inputs)], np.float32))
    return engine


def load_models(folder: Path | None = None) -> Models:
    """On the GPU if the bundle's engines can run, or else on the CPU. Call it on the thread that will run them."""
    if folder is None or read_manifest(folder)["target"] != "tensorrt":
        return load_graphs(folder)
    try:
        return load_engines(folder)
    except CotsideError as error:
        warn_of_fallback(str(error))
        return replace(load_graphs(folder), fallback=str(error))


def warn_of_fallback(reason: str) -> None:
    log.warning("warning: falling back to ONNX Runtime on the CPU: %s", reason)


def load_graphs(folder: Path | None, detector_threads: int = 1) -> Models:
    """A bundle's ONNX graphs, or the shipped ones, on the CPU."""
    manifest = read_manifest(folder) if folder else None
    detector = load_onnx("detector", (folder or SHIPPED) / "detector.onnx", detector_threads)
    student = load_onnx("student", (folder or SHIPPED) / "student.onnx")
    return _described(detector, student, "onnxruntime", manifest) if manifest else Models(detector, student)


def load_engines(folder: Path | None) -> Models:
    """A bundle's TensorRT engines. The error says why the GPU cannot be used, beginning with its software."""
    here = tensorrt.platform(tensorrt.gpu_name())
    if folder is None or (manifest := read_manifest(folder))["target"] != "tensorrt":
        raise CotsideError(NO_ENGINES)
    if here != manifest["tensorrt"]:
        was, now = (f"{p['library']} {p['version']} on {p['gpu'] or 'no GPU'}" for p in (manifest["tensorrt"], here))
        raise CotsideError(f"the engines were built with {was}, but this box has {now}; run cotside build on this box")
    with ExitStack() as cleanup:
        engines: dict[str, Engine] = {}
        for model in MODELS:
            engines[model] = tensorrt.TensorRtEngine((folder / f"{model}.engine").read_bytes())
            cleanup.callback(engines[model].close)
            check_contract(model, engines[model], folder / f"{model}.engine")
        cleanup.pop_all()
    return _described(engines["detector"], engines["student"], "tensorrt", manifest)


def _described(detector: Engine, student: Engine, backend: str, manifest: dict[str, Any]) -> Models:
    name, has_engines = manifest["checksum"][:12], manifest["target"] == "tensorrt"
    source = manifest.get("sources", {}).get("student", "unknown")
    return Models(detector, student, backend, manifest["precision"], name, None, has_engines, source)
