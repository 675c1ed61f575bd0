"""The wheels that a box needs: cotside's own, and its dependencies for another platform and Python."""

from __future__ import annotations

import base64
import email
import hashlib
import subprocess
import sys
import zipfile
from collections.abc import Iterable
from dataclasses import dataclass
from importlib import metadata, resources
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name, parse_wheel_filename

from cotside.errors import CotsideError

PACKAGES = ("cotside", "cotside_calibration", "cotside_build")
# NumPy 1 throughout, since JetPack's pycuda and the Kinect's wheel are built against it.
EXTRAS = ("build", "kinect")


@dataclass(frozen=True)
class Target:
    machine: str
    glibc_minor: int
    python: str

    def wants(self, requirement: Requirement, extras: Iterable[str] = ()) -> bool:
        box = {
            "python_version": self.python,
            "python_full_version": f"{self.python}.0",
            "platform_machine": self.machine,
        }
        box |= {"sys_platform": "linux", "platform_system": "Linux", "os_name": "posix"}
        return requirement.marker is None or any(
            requirement.marker.evaluate(box | {"extra": extra}) for extra in ("", *extras)
        )


def own_wheel(folder: Path) -> None:
    """From the installed files, so that packing needs no checkout. Training and its command are left out."""
    own = metadata.distribution("cotside")
    info = f"cotside-{own.version}.dist-info"
    files: dict[str, bytes] = {}
    for package in PACKAGES:
        root = Path(str(resources.files(package)))
        files |= {
            f"{package}/{p.relative_to(root).as_posix()}": p.read_bytes()
            for p in sorted(root.rglob("*"))
            if p.is_file() and p.suffix != ".pyc"
        }
    points = [line for line in (own.read_text("entry_points.txt") or "").splitlines() if "cotside_training" not in line]
    files[f"{info}/entry_points.txt"] = "\n".join(points).encode()
    files[f"{info}/METADATA"] = (own.read_text("METADATA") or "").encode()
    files[f"{info}/WHEEL"] = b"Wheel-Version: 1.0\nGenerator: cotside\nRoot-Is-Purelib: true\nTag: py3-none-any\n"
    digests = {
        name: base64.urlsafe_b64encode(hashlib.sha256(content).digest()).rstrip(b"=").decode()
        for name, content in files.items()
    }
    files[f"{info}/RECORD"] = (
        "".join(f"{name},sha256={digests[name]},{len(files[name])}\n" for name in digests) + f"{info}/RECORD,,\n"
    ).encode()
    with zipfile.ZipFile(folder / f"cotside-{own.version}-py3-none-any.whl", "w", zipfile.ZIP_DEFLATED) as wheel:
        for name, content in files.items():
            wheel.writestr(name, content)


def download(target: Target, folder: Path) -> None:
    """Pip judges a dependency's markers by the Python that runs it, so what the target alone needs is asked for by
    name.
    """
    wanted = {
        _plain(r)
        for r in map(Requirement, metadata.requires("cotside") or [])
        if target.wants(r, EXTRAS) and r.name != "pip"
    }
    tags = [f"manylinux_2_{minor}_{target.machine}" for minor in range(target.glibc_minor, 16, -1)] + [
        f"manylinux2014_{target.machine}"
    ]
    command = [
        sys.executable,
        "-m",
        "pip",
        "download",
        "--quiet",
        "--only-binary=:all:",
        "--python-version",
        target.python,
        "--dest",
        str(folder),
    ]
    while True:
        done = subprocess.run(
            [*command, *(f"--platform={tag}" for tag in tags), *sorted(wanted)],
            capture_output=True,
            text=True,
            check=False,
        )
        if done.returncode:
            cause = next((line for line in done.stderr.splitlines() if line.startswith("ERROR")), "pip failed")
            raise CotsideError(
                f"the wheels for {target.machine} and Python {target.python} cannot be fetched ({cause}); "
                "pack on a machine that pip works on"
            )
        missing = _unmet(target, folder)
        if not missing:
            return
        if missing <= wanted:
            raise CotsideError(f"pip did not fetch {', '.join(sorted(missing))}; upgrade pip")
        wanted |= missing
        for wheel in folder.glob("*.whl"):
            wheel.unlink()


def _plain(requirement: Requirement) -> str:
    return f"{requirement.name}{requirement.specifier}"


def _unmet(target: Target, folder: Path) -> set[str]:
    versions, needs = {}, list[Requirement]()
    for path in folder.glob("*.whl"):
        name, versions[name], _, _ = parse_wheel_filename(path.name)
        with zipfile.ZipFile(path) as wheel:
            text = wheel.read(
                next(n for n in wheel.namelist() if n.endswith(".dist-info/METADATA") and n.count("/") == 1)
            )
        needs += filter(target.wants, map(Requirement, email.message_from_bytes(text).get_all("Requires-Dist") or []))
    return {
        _plain(r)
        for r in needs
        if (version := versions.get(canonicalize_name(r.name))) is None or version not in r.specifier
    }
