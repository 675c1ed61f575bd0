"""Holding the box against a known truth: the phantom, and evaluation."""

import cotside  # noqa: F401  It switches off ONNX Runtime's telemetry, before any module here can load the library.
