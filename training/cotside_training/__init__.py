"""Torch models, training recipes and ONNX export."""

import cotside  # noqa: F401  It switches off ONNX Runtime's telemetry, before any module here can load the library.
