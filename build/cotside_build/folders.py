"""Putting a finished bundle in place, so that a reader finds the old one or the new one and never a part."""

from __future__ import annotations

import ctypes
import os
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path

from cotside.engines.bundle import MANIFEST
from cotside.engines.contract import MODELS
from cotside.errors import InputError

TIMING_CACHE = "timing.cache"
BUNDLE_FILES = {MANIFEST, TIMING_CACHE, *(f"{model}.{kind}" for model in MODELS for kind in ("onnx", "engine"))}
AT_FDCWD, RENAME_EXCHANGE = -100, 2


def check_destination(out: Path) -> None:
    """Only an empty folder or an earlier bundle may be replaced."""
    names = {path.name for path in out.iterdir()} if out.is_dir() else set()
    if (out.exists() and not out.is_dir()) or names - BUNDLE_FILES or (names and MANIFEST not in names):
        raise InputError(f"{out} holds something other than a bundle, which would be lost; choose another --out")
    out.resolve().parent.mkdir(parents=True, exist_ok=True)


def write_folder(out: Path, files: Mapping[str, bytes]) -> None:
    out = out.resolve()
    with tempfile.TemporaryDirectory(prefix=f".{out.name}.", dir=out.parent) as scratch:
        staged = Path(scratch, "new")
        staged.mkdir()
        for name, content in files.items():
            with (staged / name).open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        if not out.exists():
            staged.rename(out)
        elif not _exchange(staged, out):
            # Outside the scratch folder, to outlive a failure.
            old = out.rename(out.with_name(f"{Path(scratch).name}.old"))
            staged.rename(out)
            shutil.rmtree(old)


def _exchange(a: Path, b: Path) -> bool:
    """Swap two folders in one step, where Linux and the file system can."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None)
    return rename is not None and rename(AT_FDCWD, os.fsencode(a), AT_FDCWD, os.fsencode(b), RENAME_EXCHANGE) == 0
