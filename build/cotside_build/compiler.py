"""ONNX to a TensorRT engine. One recipe serves TensorRT 10.3 to 11, and TensorRT-RTX."""

from __future__ import annotations

from cotside.engines import tensorrt
from cotside.errors import CotsideError

# A Jetson shares its memory with everything else, so only a network that fails in the first gets the second.
WORKSPACE_BYTES = (512 << 20, 16 << 30)


def gpu_for_build() -> str | None:
    """The GPU's name. Only TensorRT-RTX can build without one."""
    needs_gpu = tensorrt.library().__name__ != "tensorrt_rtx"
    try:
        return tensorrt.gpu_name()
    except CotsideError:
        if needs_gpu:
            raise
        return None


def compile_engine(graph: bytes, timing_cache: bytes = b"") -> tuple[bytes, bytes]:
    """The engine, and the timing cache with what was learnt. Precision comes from the graph's own types."""
    gpu_for_build()
    trt = tensorrt.library()
    complaints: list[str] = []

    class Logger(trt.ILogger):  # type: ignore[name-defined]
        def log(self, severity: int, message: str) -> None:
            if int(severity) <= int(trt.ILogger.Severity.ERROR):
                complaints.append(message)

    logger = Logger()
    builder = trt.Builder(logger)
    network = builder.create_network(1 << int(trt.NetworkDefinitionCreationFlag.STRONGLY_TYPED))
    parser = trt.OnnxParser(network, logger)
    if not parser.parse(graph):
        cause = parser.get_error(0) if parser.num_errors else "no reason given"
        raise CotsideError(f"TensorRT cannot parse the graph ({cause}); export it in plain ops with fixed shapes")
    config = builder.create_builder_config()
    config.clear_flag(trt.BuilderFlag.TF32)  # Its ten bits would round the pulse away in layers kept as float32.
    for content in (timing_cache, b""):  # A cache from another GPU or version is turned down, and we start afresh.
        cache = config.create_timing_cache(content)
        if cache is not None and config.set_timing_cache(cache, False):
            break
    for limit in WORKSPACE_BYTES:
        config.set_memory_pool_limit(trt.MemoryPoolType.WORKSPACE, limit)
        if (plan := builder.build_serialized_network(network, config)) is not None:
            return bytes(plan), b"" if cache is None else bytes(cache.serialize())
    cause = complaints[-1] if complaints else "no reason given"
    remedy = "use a smaller network" if "OutOfMemory" in cause else "try --precision fp32"
    raise CotsideError(f"TensorRT cannot build the engine ({cause}); {remedy}")
