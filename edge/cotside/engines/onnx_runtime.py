"""The ONNX Runtime back end, on the CPU."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import onnxruntime

from cotside.engines import NEXT_STATE, STATE, data_input
from cotside.errors import InputError


class OnnxEngine:
    def __init__(self, model: Path | bytes) -> None:
        options = onnxruntime.SessionOptions()
        # One thread: the models are small, and a pool would spin between frames.
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        options.log_severity_level = 4
        name = model if isinstance(model, Path) else "the model"
        try:
            self._session = onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])
        except Exception as error:  # ONNX Runtime's errors share no narrower base.
            raise InputError(
                f"{name} cannot be loaded ({str(error).splitlines()[0]}); export or copy it again"
            ) from error
        tensors = [*self._session.get_inputs(), *self._session.get_outputs()]
        for tensor in tensors:
            if tensor.type != "tensor(float)" or not all(isinstance(size, int) for size in tensor.shape):
                raise InputError(
                    f"{name}: {tensor.name} is {tensor.type} {tensor.shape}; export it as float32 with a fixed shape"
                )
        self.inputs = {tensor.name: tuple(tensor.shape) for tensor in self._session.get_inputs()}
        self.outputs = {tensor.name: tuple(tensor.shape) for tensor in self._session.get_outputs()}
        self._zeros = {STATE: np.zeros(self.inputs[STATE], np.float32)} if STATE in self.inputs else {}
        self._kept = self._zeros

    def run(self, data: np.ndarray, remember: bool = False) -> dict[str, np.ndarray]:
        feeds = {data_input(self.inputs): data, **(self._kept if remember else self._zeros)}
        results = dict(zip(self.outputs, self._session.run(None, feeds), strict=True))
        state = results.pop(NEXT_STATE, None)
        if remember and state is not None:
            self._kept = {STATE: state}
        return results

    def forget(self) -> None:
        self._kept = self._zeros

    def close(self) -> None:
        """The session holds nothing that outlives this object."""
