"""The wheels that a box needs: cotside's own, and its dependencies for another platform and Python."""

from __future__ import annotations

import base64
import email
import hashlib
import shutil
import subprocess
import sys
import zipfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from importlib import metadata, resources
from pathlib import Path

from packaging.requirements import Requirement
from packaging.tags import compatible_tags, cpython_tags
from packaging.utils import InvalidWheelFilename, canonicalize_name, parse_wheel_filename

from cotside.errors import CotsideError, InputError
from cotside.files.text import require_file

PACKAGES = ("cotside", "cotside_ward", "cotside_calibration", "cotside_build")
# NumPy 1 throughout, since the Kinect's wheel is built against it.
EXTRAS = ("build", "kinect")


@dataclass(frozen=True)
class Target:
    machine: str
    glibc_minor: int
    python: str

    @property
    def platforms(self) -> list[str]:
        """The tags of published wheels that run there, the newest first."""
        versions = [f"manylinux_2_{minor}" for minor in range(self.glibc_minor, 16, -1)]
        return [f"{version}_{self.machine}" for version in (*versions, "manylinux2014")]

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


def check_wheel(target: Target, path: Path) -> str:
    """The name of a wheel that the user built, once it is known to be whole and to suit the box."""
    require_file(path)
    try:
        name, _, _, tags = parse_wheel_filename(path.name)
        _requirements(target, path)
    except (InvalidWheelFilename, zipfile.BadZipFile, StopIteration) as error:
        raise InputError(f"{path} is not a wheel; make one with pip wheel, and keep its name") from error
    python, platforms = tuple(map(int, target.python.split("."))), [*target.platforms, f"linux_{target.machine}"]
    abi = "cp{}{}".format(*python)
    if tags.isdisjoint([*cpython_tags(python, [abi], platforms), *compatible_tags(python, abi, platforms)]):
        raise InputError(f"{path} is not for Python {target.python} on {target.machine}; build it on such a box")
    return name


def download(target: Target, folder: Path, added: Sequence[Path] = ()) -> None:
    """Fill `folder` with the `added` wheels, and all that they and cotside need.

    Pip judges a dependency's markers by the Python that runs it, so what the target alone needs is asked for by name.
    """
    needs = [r for r in map(Requirement, metadata.requires("cotside") or []) if target.wants(r, EXTRAS)]
    needs += [requirement for path in added for requirement in _requirements(target, path)]
    supplied = {parse_wheel_filename(path.name)[0] for path in added}
    wanted = {_plain(r) for r in needs if canonicalize_name(r.name) not in {"pip", *supplied}}
    command = [
        sys.executable,
        "-m",
        "pip",
        "download",
        "--quiet",
        "--disable-pip-version-check",
        "--only-binary=:all:",
        "--python-version",
        target.python,
        "--dest",
        str(folder),
    ]
    while True:
        done = subprocess.run(
            [*command, *(f"--platform={tag}" for tag in target.platforms), *sorted(wanted)],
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
        for wheel in folder.glob("*.whl"):  # Another package may have drawn in a published one of the same name.
            if parse_wheel_filename(wheel.name)[0] in supplied:
                wheel.unlink()
        for path in added:
            shutil.copy(path, folder)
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


def _requirements(target: Target, path: Path) -> list[Requirement]:
    with zipfile.ZipFile(path) as wheel:
        text = wheel.read(next(n for n in wheel.namelist() if n.endswith(".dist-info/METADATA") and n.count("/") == 1))
    return list(filter(target.wants, map(Requirement, email.message_from_bytes(text).get_all("Requires-Dist") or [])))


def _unmet(target: Target, folder: Path) -> set[str]:
    versions, needs = {}, list[Requirement]()
    for path in folder.glob("*.whl"):
        name, versions[name], _, _ = parse_wheel_filename(path.name)
        needs += _requirements(target, path)
    return {
        _plain(r)
        for r in needs
        if (version := versions.get(canonicalize_name(r.name))) is None or version not in r.specifier
    }
