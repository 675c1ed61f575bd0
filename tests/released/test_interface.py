"""A script or a program that was written against the release keeps working."""

import argparse
import json
import re
import subprocess
import sys
import tarfile
from functools import reduce
from importlib.metadata import entry_points

import pytest

import cotside
from cotside_build import installer
from released import RELEASES, assert_keeps_fields, each_release, inputs, stored


@pytest.mark.parametrize(
    "released",
    [
        pytest.param(line, id=f"{release.name} {line['command']}")
        for release in RELEASES
        for line in stored(release, "flags.json")
    ],
)
def test_every_flag_choice_and_default_is_still_offered(released):
    name, *required = released["command"].split()
    parser = argparse.ArgumentParser(allow_abbrev=False)
    entry_points(group="cotside.commands")[name].load()(parser)
    defaults = vars(parser.parse_args(required))
    assert {key: str(defaults[key]) for key in released["defaults"]} == released["defaults"]
    for option in released["options"]:
        assert parser.parse_known_args([*required, *option.split()])[1] == []


def flags_of(script):
    usage = subprocess.run([sys.executable, "-S", script, "--help"], capture_output=True, text=True, check=True).stdout
    return set(re.findall(r"--[a-z-]+", usage))


@each_release()
def test_the_installers_flags_are_still_offered(release, tmp_path):
    with tarfile.open(release / "archive.tar.gz") as tar:
        (tmp_path / "install").write_bytes(tar.extractfile("cotside-0.1.0-jetson-jp6/install").read())
    assert {"--bed"} < flags_of(tmp_path / "install") <= flags_of(installer.__file__)


@pytest.mark.parametrize(
    ("name", "released"),
    [
        pytest.param(name, parameters, id=f"{release.name} {name}")
        for release in RELEASES
        for name, parameters in stored(release, "api.json").items()
    ],
)
def test_the_python_api_takes_the_same_arguments(name, released):
    assert name.partition(".")[0] in cotside.__all__
    today = inputs.parameters(reduce(getattr, name.split("."), cotside))
    positional = [parameter for parameter in released if "KEYWORD_ONLY" not in parameter]
    assert today[: len(positional)] == positional
    assert set(released) <= set(today)
    assert not [added for added in set(today) - set(released) if "inspect._empty" in added], "it needs a default"


@each_release()
def test_csv_columns_keep_their_places(release, cli):
    released = (release / "readings.csv").read_text().splitlines()[0].split(",")
    today = cli("analyze", release / "trace.csv", "--format", "csv").out.splitlines()[0].split(",")
    assert today[: len(released)] == released


@each_release()
def test_eval_json_keeps_its_fields(release, cli, monkeypatch):
    monkeypatch.chdir(release)
    assert_keeps_fields(json.loads(cli("eval", "trace.csv", "--format", "json").out), stored(release, "eval.json"))


@each_release()
def test_bench_json_keeps_its_fields(release, cli):
    result = cli("bench", "--source", release / "trace.csv", "--seconds", 1, "--format", "json")
    assert_keeps_fields(json.loads(result.out), stored(release, "bench.json"))
