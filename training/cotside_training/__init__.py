"""Torch models, training recipes and ONNX export."""
