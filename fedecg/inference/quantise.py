"""Storing an ONNX model's weights as int8.

Each output channel has a scale, and no calibration data is needed. Arithmetic stays in float32, so
the file is smaller but no faster.
"""

import numpy as np
import onnx
from onnx import helper, numpy_helper

# For each operator, the inputs that hold weights and their axis that runs over outputs.
_WEIGHTS = {"Conv": {1: 0}, "Gemm": {1: 0}, "MatMul": {1: 1}, "LSTM": {1: 1, 2: 1}}
_FEWEST_VALUES = 256


def quantise(model: onnx.ModelProto) -> onnx.ModelProto:
    """Return a copy whose members' weights are int8, with a scale for each output channel."""
    copy = onnx.ModelProto()
    copy.CopyFrom(model)
    graph = copy.graph
    axes = {
        node.input[place]: axis
        for node in graph.node
        for place, axis in _WEIGHTS.get(node.op_type, {}).items()
        if not node.input[place].startswith("views.")
    }
    for tensor in list(graph.initializer):
        name, weights = tensor.name, numpy_helper.to_array(tensor)
        if name not in axes or weights.size < _FEWEST_VALUES:
            continue
        others = tuple(axis for axis in range(weights.ndim) if axis != axes[name])
        scales = (np.abs(weights).max(axis=others, keepdims=True) / 127).clip(min=1e-30)
        counts = np.rint(weights / scales).astype(np.int8)
        tensor.CopyFrom(numpy_helper.from_array(counts, f"{name}.int8"))
        graph.initializer.append(numpy_helper.from_array(scales, f"{name}.scale"))
        graph.node.insert(0, helper.make_node("Mul", [f"{name}.counts", f"{name}.scale"], [name]))
        graph.node.insert(
            0,
            helper.make_node("Cast", [tensor.name], [f"{name}.counts"], to=onnx.TensorProto.FLOAT),
        )
    return copy
