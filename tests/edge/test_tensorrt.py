import importlib.util
import json
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest

from cotside import Monitor
from cotside.engines import tensorrt
from cotside.engines.bundle import SHIPPED, checksum, load_models, manifest_checksum
from cotside.engines.onnx_runtime import OnnxEngine
from cotside.errors import CotsideError
from cotside_build.bundling import Order, build_bundle
from support import cotside, need, rates, read, write_trace
from support.gpu import Gpu, check_call

DETECTOR = (SHIPPED / "detector.onnx").read_bytes()
IMAGES = np.random.default_rng(0).normal(size=(6, 1, 4, 128, 128)).astype(np.float32)


@pytest.fixture
def lean():
    need(importlib.util.find_spec("tensorrt_lean_bindings"), "TensorRT's lean bindings are not installed")
    return importlib.import_module("tensorrt_lean_bindings")


@pytest.fixture
def plug_in(lean, monkeypatch):
    def install(**options):
        gpu = Gpu(lean, **options)
        monkeypatch.setitem(sys.modules, "pycuda.driver", gpu.driver)
        monkeypatch.setitem(sys.modules, "tensorrt", gpu.tensorrt)
        return gpu

    return install


@pytest.fixture
def bundle(tmp_path):
    """For the double, whose engines are ONNX graphs."""
    files = {
        f"{name}.{kind}": (SHIPPED / f"{name}.onnx").read_bytes()
        for name in ("detector", "student")
        for kind in ("onnx", "engine")
    }
    platform = {"library": "tensorrt", "version": "10.3.0", "gpu": "Double (sm_87)"}
    manifest = {
        "format": 1,
        "target": "tensorrt",
        "precision": "fp32",
        "tensorrt": platform,
        "files": {n: checksum(c) for n, c in files.items()},
    }
    files["manifest.json"] = json.dumps(manifest | {"checksum": manifest_checksum(manifest)}).encode()
    (folder := tmp_path / "bundle").mkdir()
    for name, content in files.items():
        (folder / name).write_bytes(content)
    return folder


def script(engine):
    """Remembered runs, a look elsewhere in between, and a fresh start."""
    results = [
        engine.run(image, remember)["boxes"] for image, remember in zip(IMAGES, (True, True, False, True), strict=False)
    ]
    engine.forget()
    return np.array([*results, *(engine.run(image, True)["boxes"] for image in IMAGES[4:])])


def test_the_signature_check_can_fail(lean):
    check_call(lean.IExecutionContext.set_tensor_address, ("image", 4096))
    for arguments in (("image",), (4096, "image")):
        with pytest.raises(TypeError):
            check_call(lean.IExecutionContext.set_tensor_address, arguments)


def test_it_matches_onnx_runtime_with_the_state_on_the_device_and_no_new_buffers(plug_in):
    gpu = plug_in()
    with closing(tensorrt.TensorRtEngine(DETECTOR)) as engine:
        assert len(gpu.copies) == 2 * tensorrt.WARM_UP_RUNS
        allocations, results = gpu.allocations, script(engine)
        assert gpu.allocations == allocations
    assert results == pytest.approx(script(OnnxEngine(DETECTOR)), abs=1e-4)
    assert set(gpu.copies) == {IMAGES[0].nbytes, results[0].nbytes}
    assert (gpu.memory, gpu.retained, gpu.stack) == ({}, 0, [])


def test_another_thread_is_turned_away(plug_in):
    plug_in()
    with (
        closing(tensorrt.TensorRtEngine(DETECTOR)) as engine,
        ThreadPoolExecutor() as pool,
        pytest.raises(RuntimeError, match="thread"),
    ):
        pool.submit(engine.run, IMAGES[0]).result()


def test_a_failed_load_releases_everything(plug_in):
    gpu = plug_in()
    with pytest.raises(CotsideError, match="cannot load"):
        tensorrt.TensorRtEngine(b"not an engine")
    assert (gpu.memory, gpu.retained, gpu.stack) == ({}, 0, [])


def test_the_monitor_reads_the_same_through_it(plug_in, bundle, frames):
    gpu = plug_in()
    with Monitor(bundle=bundle) as monitor:
        assert rates(monitor.run(frames)) == pytest.approx(rates(read(frames)), abs=0.1)
        assert gpu.retained == 2
    assert gpu.retained == 0


@pytest.mark.parametrize(
    ("box", "cause"), [({"name": "Other"}, "Other"), ({"version": "11.0.1"}, "11.0.1"), ({"devices": 0}, "no GPU")]
)
def test_on_another_box_it_falls_back_without_touching_an_engine(plug_in, bundle, box, cause):
    gpu = plug_in(**box)
    models = load_models(bundle)
    assert (models.backend, gpu.allocations) == ("onnxruntime", 0)
    assert cause in models.fallback


def test_with_no_gpu_the_service_runs_and_health_says_why(bundle, tmp_path, broker, subscriber):
    source = write_trace(tmp_path / "trace.csv", seconds=10)
    result = cotside("run", "--source", source, "--broker", broker.url, "--ward", "w", "--bed", "1", "--bundle", bundle)
    health = subscriber.json("health")[0]
    assert (result.code, health["backend"]) == (0, "onnxruntime")
    assert health["fallback"] in result.err


@pytest.mark.gpu
@pytest.mark.parametrize("precision", ["fp32", "fp16", "int8"])
def test_on_a_real_gpu(tmp_path, frames, precision):
    try:
        tensorrt.driver()
    except CotsideError as error:
        pytest.skip(str(error))
    assert build_bundle(Order(tmp_path / "out", "tensorrt", precision))["gate"]["ran_on"] == "tensorrt"
    with closing(load_models(tmp_path / "out")) as models:
        assert models.backend == "tensorrt"
        assert rates(Monitor(bundle=models).run(frames))[-1] == pytest.approx(rates(read(frames))[-1], abs=0.5)
