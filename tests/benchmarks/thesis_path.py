"""The `thesis` presets at full size, from torch to the monitor. From tests/: python -m benchmarks.thesis_path

The weights are untrained, so this checks the path only, and says nothing of accuracy.
"""

import json
import tempfile
from pathlib import Path

import torch

from cotside import Monitor
from cotside.engines.bundle import Models, load_models, load_onnx
from cotside.engines.contract import MODELS
from cotside_build.compiler import compile_engine
from cotside_calibration.phantom.clips import Clip
from cotside_calibration.phantom.video import Phantom
from cotside_training.export import export
from cotside_training.models.presets import make


def main():
    torch.manual_seed(0)
    figures, engines = {"note": "untrained weights: a check of the path only"}, {}
    with tempfile.TemporaryDirectory() as folder:
        for name in MODELS:
            path = Path(folder, f"{name}.onnx")
            figures[name] = {
                "largest_difference_from_torch": export(make(name, "thesis"), path),
                "onnx_mb": round(path.stat().st_size / 1e6),
                "engine_mb": round(len(compile_engine(path.read_bytes())[0]) / 1e6),
            }
            engines[name] = load_onnx(name, path)
    # An untrained detector finds no face, so the student is given a fixed region.
    searching = Monitor(bundle=Models(engines["detector"], load_models().student))
    figures["detector"]["statuses"] = [reading.status for reading in searching.run(Phantom(Clip(21, 1, fps=15)))]
    measuring = Monitor(bundle=Models(**engines), roi=(120, 80, 80, 80))
    figures["student"]["statuses"] = [reading.status for reading in measuring.run(Phantom(Clip(21, 6)))]
    print(json.dumps(figures, indent=1))


if __name__ == "__main__":
    main()
