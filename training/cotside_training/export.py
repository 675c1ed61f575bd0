"""From a checkpoint to ONNX, in plain ops and fixed shapes, held against torch before it is kept."""

from __future__ import annotations

import logging
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import torch
from torch import Tensor, nn

from cotside.engines import NEXT_STATE, STATE
from cotside.engines.contract import check_contract
from cotside.engines.onnx_runtime import OnnxEngine
from cotside.errors import CotsideError
from cotside_training import checkpoints
from cotside_training.models.detector import Detector, DetectorConfig
from cotside_training.models.student import Student, StudentConfig

OPSET = 19  # The first with float16 quantization, and within reach of TensorRT 10.3.
TOLERANCE = 5e-3


class _DetectorStep(nn.Module):
    """The contract's view of the detector: one frame, with the state in and out."""

    def __init__(self, model: Detector) -> None:
        super().__init__()
        self.model = model

    def forward(self, image: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        raw, state = self.model(image[:, None], state)
        return self.model.decode(raw[:, 0]), state


def load_model(path: Path) -> Detector | Student:
    saved = checkpoints.load(path)
    config = saved["config"]
    model = Detector(DetectorConfig(**config)) if saved["model"] == "detector" else Student(StudentConfig(**config))
    model.load_state_dict(saved["weights"])
    return model.eval()


def export(model: Detector | Student, path: Path) -> None:
    seeded = torch.Generator().manual_seed(0)
    graph: nn.Module
    if isinstance(model, Detector):
        image = torch.randn(1, 4, model.config.size, model.config.size, generator=seeded)
        example = {"image": image, STATE: model.eval()(image[:, None])[1].detach()}
        name, graph, outputs = "detector", _DetectorStep(model), ["boxes", NEXT_STATE]
    else:
        frames, grid = model.config.frames, model.config.grid
        example = {"clip": 128 + torch.randn(1, 3, frames, grid, grid, generator=seeded)}
        name, graph, outputs = "student", model, ["pulse", "weights"]
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        program = torch.onnx.export(
            graph.eval(),
            tuple(example.values()),
            input_names=list(example),
            output_names=outputs,
            opset_version=OPSET,
            verbose=False,
        )
    assert program is not None
    content = _tidy(program.model_proto).SerializeToString()

    engine = OnnxEngine(content)
    check_contract(name, engine, path)
    data, *state = example.values()
    with torch.no_grad():
        expected = graph(data, *map(torch.zeros_like, state))[0].numpy()
    error = np.abs(engine.run(data.numpy())[outputs[0]] - expected).max()
    if not error < TOLERANCE:
        raise CotsideError(
            f"the exported {name} differs from torch by {error:.2g}; export with the torch that cotside[dev] pins"
        )
    path.write_bytes(content)


def _tidy(model: onnx.ModelProto) -> onnx.ModelProto:
    """Name each node after its module, and drop the exporter's notes, which hold source paths."""
    graph = model.graph
    for index, node in enumerate(graph.node):
        notes = {note.key: note.value for note in node.metadata_props}
        scopes = notes.get("pkg.torch.onnx.name_scopes", "").split("'")[1:-2:2]
        module = scopes[-1].removeprefix("model").strip(".") if scopes else ""
        node.name = f"{module or 'root'}/{node.op_type}_{index}"
    parts: list[Any] = [model, graph, *graph.node, *graph.input, *graph.output, *graph.value_info, *graph.initializer]
    for part in parts:
        del part.metadata_props[:]
        part.doc_string = ""
    return model
