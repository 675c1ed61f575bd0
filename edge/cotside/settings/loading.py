"""Settings from flags, then `COTSIDE_*` variables, then a TOML file.

pydantic-settings would replace none of this: it takes `COTSIDE_CAMERA_CA_FILE` for a key of `[camera]`, refuses
`COTSIDE_ZONE=1,2,3,4` and files in UTF-16 or with a byte-order mark, and ignores a mistyped variable or a missing file.
Mending those, and counting paths from the file's folder, takes custom sources that are no shorter than this merging.
"""

from __future__ import annotations

import difflib
import os
import re
import stat
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from cotside.errors import InputError
from cotside.files.text import read_text
from cotside.settings.model import PREFIX, Settings, Table

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

PATHS = ("bundle", "confidence", "state_dir", "password_file", "ca_file", "cert_file", "key_file", "camera_ca_file")
# A camera's URL with a password in its user part, or a secret in its path or query, as some makers have it.
CAMERA_PASSWORD = re.compile(r"rtsps?://(?:[^\s/]*:\S*@|\S*(?:pass|pwd|token|key|auth|secret)\w*=)", re.IGNORECASE)


def _keys(model: type[Table] = Settings) -> list[str]:
    """Every setting, as `name` or `table.name`."""
    keys = []
    for name, field in model.model_fields.items():
        kind = field.annotation
        keys += (
            [f"{name}.{key}" for key in _keys(kind)] if isinstance(kind, type) and issubclass(kind, Table) else [name]
        )
    return keys


def _variable(key: str) -> str:
    return PREFIX + key.replace(".", "_").upper()


def read_file(path: Path) -> dict[str, Any]:
    """An empty file sets nothing."""
    if os.path.isfile(path) and path.stat().st_size == 0:
        return {}
    text = read_text(path, limit_mb=1)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}; {_toml_remedy(text, str(error))}") from None


def _toml_remedy(text: str, error: str) -> str:
    """It never repeats the line, which may hold a password."""
    place = re.search(r"at line (\d+)", error)
    line = text.split("\n")[int(place[1]) - 1] if place else ""
    if odd := next((letter for letter in line if not (letter.isprintable() or letter == "\t")), None):
        return f"that line has an invisible character (U+{ord(odd):04X}), so type it again"
    if line.lstrip().startswith("```"):
        return "remove the lines of ``` that were pasted with it"
    if "\\" in line:
        return "a path with backslashes needs single quotes"
    return 'text needs straight quotes, as in ward = "nicu"'


def exposed_password(path: Path | None) -> str | None:
    """A warning, if this settings file holds a camera's password, even in a comment, and everyone may read it."""
    if path is None or not (path.stat().st_mode & stat.S_IROTH and path.stat().st_size):
        return None
    if not CAMERA_PASSWORD.search(read_text(path, limit_mb=1)):
        return None
    return (
        f"{path} holds a camera's password, and everyone can read it; give it to the service's group, and chmod o-r it"
    )


def _from_file(path: Path) -> dict[str, Any]:
    """Paths in a file are taken from the file's folder."""
    values = read_file(path)
    source = values.get("source")
    if isinstance(source, str) and source and os.path.exists(path.parent / source):
        values["source"] = str((path.parent / source).absolute())
    for name in PATHS:
        if isinstance(values.get(name), str):
            values[name] = path.parent / os.path.expanduser(values[name].strip())
    return values


def _add_variables(values: dict[str, Any], environment: Mapping[str, str]) -> None:
    known = {_variable(key): key for key in _keys()}
    for variable, value in environment.items():
        if variable in known and value:
            table, _, name = known[variable].rpartition(".")
            target = values.setdefault(table, {}) if table else values
            if isinstance(target, dict):
                target[name] = value
        elif variable.startswith(PREFIX) and variable not in known and variable != PREFIX + "CONFIG":
            # Other programs may share the prefix, so only a near miss is taken for a mistake.
            near = difflib.get_close_matches(
                variable.removeprefix(PREFIX), [k.removeprefix(PREFIX) for k in known], 1, 0.74
            )
            if near:
                raise InputError(f"unknown variable {variable}; did you mean {PREFIX}{near[0]}?")


def config_path(flags: Mapping[str, Any], environment: Mapping[str, str] = os.environ) -> Path | None:
    path = environment.get(PREFIX + "CONFIG") if flags.get("config") is None else flags["config"]
    return Path(path) if path else None


def load_settings(flags: Mapping[str, Any], environment: Mapping[str, str] = os.environ) -> Settings:
    """`flags` may hold other things too, and `config` names the file."""
    path = config_path(flags, environment)
    values = _from_file(path) if path else {}
    _add_variables(values, environment)
    values |= {
        name: value
        for name, value in flags.items()
        if name in Settings.model_fields and name != "format" and value is not None
    }
    try:
        return Settings.model_validate(values)
    except ValidationError as errors:
        error = errors.errors()[0]
        key = ".".join(part for part in error["loc"] if isinstance(part, str))
        if error["type"] == "extra_forbidden":
            raise InputError(f"{path}: {_unknown(key)}") from None
        raise InputError(f"{key}: {error['msg'].removeprefix('Value error, ')}".removeprefix(": ")) from None


def _unknown(key: str) -> str:
    keys = _keys()
    tables = sorted({known.partition(".")[0] for known in keys if "." in known})
    misplaced = [known for known in keys if known.rpartition(".")[2] == key.rpartition(".")[2]]
    nearest = misplaced or difflib.get_close_matches(key.lower(), keys + tables, 1, 0.0)
    return f"unknown setting {key!r}; did you mean {nearest[0]!r}?"
