"""Each model's time on the CPU in each precision, against FP32. From tests/: python -m benchmarks.precision"""

import json
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

from cotside.engines.bundle import load_models
from cotside.engines.contract import MODELS
from support import COTSIDE

PRECISIONS = ("fp32", "fp16", "int8")
ROUNDS = 500


def pass_s(engine, tensor):
    began = time.thread_time()
    engine.run(tensor)
    return time.thread_time() - began


def main():
    with tempfile.TemporaryDirectory() as folder:
        bundles = []
        for precision in PRECISIONS:
            out = Path(folder, precision)
            subprocess.run([*COTSIDE, "build", "--target", "cpu", "--precision", precision, "--out", out], check=True)
            bundles.append(load_models(out))
    figures = {}
    for name in MODELS:
        engines = [getattr(bundle, name) for bundle in bundles]
        tensor = np.random.default_rng(0).uniform(0.5, 1.5, next(iter(engines[0].inputs.values()))).astype(np.float32)
        # In turn, so that a busy moment falls on all alike.
        median_s = np.median([[pass_s(engine, tensor) for engine in engines] for _ in range(ROUNDS)], axis=0)
        figures[name] = dict(zip(PRECISIONS, (median_s / median_s[0]).round(2).tolist(), strict=True))
    print(json.dumps(figures))


if __name__ == "__main__":
    main()
