"""One checksummed archive that installs a box with no network."""

from __future__ import annotations

import json
import logging
import shutil
import sys
import tarfile
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from cotside import __version__
from cotside.engines.bundle import checksum
from cotside.files.writing import write_atomically
from cotside_build import wheels
from cotside_build.wheels import Target

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
HERE = Path(__file__).parent
TARGETS = {
    "jetson-jp6": Target("aarch64", 35, "3.10"),
    "jetson-jp7": Target("aarch64", 39, "3.12"),
    "x86_64": Target("x86_64", 35, "{}.{}".format(*sys.version_info)),
}
# Python modules that the box must bring itself, and what is lost without each.
ON_EVERY_BOX = {
    "tensorrt": "TensorRT 10.3 or later (on a Jetson, JetPack's); without it the models run on the CPU",
    "pycuda": "pycuda (add its wheel with cotside pack --wheel); without it the models run on the CPU",
}
ON_A_JETSON = {"pyk4a": "the camera's SDK (libk4a) and pyk4a; without them a Kinect cannot be used"}


def units_folder() -> Path:
    """In a wheel it is inside this package; in a checkout, at the top."""
    return HERE / "systemd" if (HERE / "systemd").is_dir() else HERE.parents[1] / "systemd"


def pack(platform: str, python: str | None, out: Path, added_wheels: Sequence[Path] = ()) -> Path:
    """Returns the archive's path. Its SHA-256 is beside it, in sha256sum's format."""
    target = replace(TARGETS[platform], python=python or TARGETS[platform].python)
    supplied = {wheels.check_wheel(target, path) for path in added_wheels}
    needs = ON_EVERY_BOX | (ON_A_JETSON if target.machine == "aarch64" else {})
    needs = {module: why for module, why in needs.items() if module not in supplied}
    name = f"cotside-{__version__}-{platform}"
    out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=out, prefix=".packing-") as scratch:
        root = Path(scratch, name)
        shutil.copytree(units_folder(), root / "systemd")
        log.info("fetching wheels for %s and Python %s", target.machine, target.python)
        wheels.download(target, root / "wheels", added_wheels)
        wheels.own_wheel(root / "wheels")
        (root / "install").write_text("#!/usr/bin/env python3\n" + (HERE / "installer.py").read_text())
        (root / "install").chmod(0o755)
        files = {
            path.relative_to(root).as_posix(): checksum(path.read_bytes())
            for path in sorted(root.rglob("*"))
            if path.is_file()
        }
        manifest = {
            "format": FORMAT_VERSION,
            "version": __version__,
            "platform": platform,
            "machine": target.machine,
            "python": target.python,
        }
        (root / "manifest.json").write_text(json.dumps(manifest | {"needs": needs, "files": files}, indent=1))
        with tarfile.open(Path(scratch, "archive"), "w:gz", compresslevel=0) as tar:  # Wheels are compressed already.
            tar.add(root, name, filter=_owned_by_root)
        archive = Path(scratch, "archive").replace(out / f"{name}.tar.gz")
    write_atomically(out / f"{archive.name}.sha256", f"{checksum(archive.read_bytes())}  {archive.name}\n")
    log.info("the box must already have Python %s, and: %s", target.python, ". ".join(needs.values()))
    return archive


def _owned_by_root(entry: tarfile.TarInfo) -> tarfile.TarInfo:
    entry.uid = entry.gid = 0
    entry.uname = entry.gname = "root"
    return entry
