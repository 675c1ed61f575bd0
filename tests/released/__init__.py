"""What each release wrote and offered. `write_files.py` made the files, and they are never edited.

Both call themselves 0.1.0, so the second is named by its commit.
"""

import json
from pathlib import Path

import pytest

FILES, SECOND = RELEASES = [Path(__file__).parent / name for name in ("0.1.0", "49c799d")]


def each_release(since=FILES):
    """Runs a test with each release's folder as `release`."""
    return pytest.mark.parametrize("release", RELEASES[RELEASES.index(since) :], ids=lambda release: release.name)


def stored(release, name):
    return json.loads((release / name).read_bytes())


def assert_keeps_values(new, old, path=""):
    """Fields may be added, at any depth."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert key in new, f"{path}.{key} is gone"
            assert_keeps_values(new[key], value, f"{path}.{key}")
    elif isinstance(old, list):
        assert isinstance(new, list) and len(new) == len(old), path
        for new_item, old_item in zip(new, old, strict=True):
            assert_keeps_values(new_item, old_item, f"{path}[]")
    else:
        assert new == old, path


def assert_keeps_fields(new, old, path=""):
    """Every field is still there, with the same JSON type. One that was null may hold anything."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert key in new, f"{path}.{key} is gone"
            assert_keeps_fields(new[key], value, f"{path}.{key}")
    elif isinstance(old, list):
        assert isinstance(new, list), path
        for new_item, old_item in zip(new, old, strict=False):
            assert_keeps_fields(new_item, old_item, f"{path}[]")
    elif old is not None:
        assert type(new) is type(old) or {type(new), type(old)} == {int, float}, path
