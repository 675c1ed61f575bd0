"""From ONNX to a checked bundle and an installer, and benchmarks. No torch."""
