"""With `--root`, the installer imports these from a release whose compiled libraries are for another machine."""

import subprocess
import sys
from pathlib import Path

import pytest

import cotside


@pytest.mark.parametrize("module", ["cotside.settings.address", "cotside.files.text"])
def test_what_the_installer_imports_needs_only_the_standard_library(module):
    script = f"import sys; sys.path.insert(0, sys.argv[1]); import {module}"
    folder = Path(cotside.__file__).parents[1]
    result = subprocess.run([sys.executable, "-I", "-S", "-c", script, folder], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
