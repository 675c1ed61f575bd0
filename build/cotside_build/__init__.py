"""From ONNX to a checked bundle and an installer, and benchmarks. No torch."""

import cotside  # noqa: F401  It switches off ONNX Runtime's telemetry, before any module here can load the library.
