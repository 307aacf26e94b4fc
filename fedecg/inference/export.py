"""Writing a model as ONNX, in float32 and in int8.

The opset is 18, and all tensors are float32. A file has only the inputs that its members need:

- `windows` is (batch, 1280): 10 s at 128 Hz, cleaned as `signal/filters.py` says, in any unit. For
  a model that names leads it is (batch, leads, 1280), in millivolts, with zeros for a missing one.
- `features`, (batch, 431), is for `rhythm-net`, and `median-beat`, (batch, 304), for `median-net`.
  Only fedecg computes them, so leave those members out to run without Python.
- `beat`, (batch, the task's width), is the only input of a beat model.

The output `probabilities` is (batch, classes), calibrated as in `classify`. The metadata holds, as
JSON, `fedecg.format`, `.task`, `.classes` (in column order), `.members`, `.inputs`, `.filters` and
`.cautions`, and where they apply `.leads` and `.thresholds`.
"""

import io
import json
import logging
import os
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, redirect_stderr
from importlib.util import find_spec
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch

from fedecg.data.synthetic.examples import synthesize_examples
from fedecg.data.tasks import BeatTask
from fedecg.errors import InputError, suggest
from fedecg.inference.destinations import Destinations, write
from fedecg.inference.findings import thresholds_of
from fedecg.inference.graph import Graph
from fedecg.inference.model import model_cautions
from fedecg.models.ensemble import Description, Ensemble
from fedecg.models.file import load_ensemble
from fedecg.signal.arrays import Floats
from fedecg.signal.filters import MODEL_FS_HZ, WINDOW_S, WINDOW_SAMPLES

if TYPE_CHECKING:
    import onnx

# onnxruntime reports to its maker over the network, unless this is set before it is imported.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

FORMAT = 1
OUTPUT = "probabilities"

_OPSET = 18
_TRIAL_WINDOWS = 4
_INPUTS = {
    "windows": f"{WINDOW_S:g} s of one lead at {MODEL_FS_HZ} Hz ({WINDOW_SAMPLES:,} samples), in "
    "any unit, filtered as fedecg.filters says.",
    "features": "Rhythm and beat features of the same window, which only fedecg computes.",
}
_LEADS = (
    f"{WINDOW_S:g} s of the leads {{}} at {MODEL_FS_HZ} Hz, in millivolts, filtered as "
    "fedecg.filters says. A missing lead is all zeros."
)
_RECIPE = "fedecg.load_model(MODEL).onnx_inputs(signal, fs) makes every input."


def export_model(
    path: Path,
    files: Mapping[str, Path],
    *,
    members: Collection[str] | None = None,
    plugins: Collection[str] = (),
) -> list[str]:
    """Write whichever of "onnx" and "int8" are in `files`, and return lines that describe them."""
    if not all(map(find_spec, ("onnx", "onnxruntime", "onnxscript"))):
        raise InputError("export needs ONNX. Install it with: pip install 'fedecg[onnx]'")
    from fedecg.inference.quantise import quantise

    ensemble = load_ensemble(path, plugins)
    if members:
        _keep_only(ensemble, members)
    destinations = Destinations([path])
    for kind, file in files.items():
        destinations.reserve(file, f"--{kind}", lambda old: old.suffix.lower() == ".onnx")

    model = _to_onnx(ensemble)
    lines = []
    for kind, file in files.items():
        content = (quantise(model) if kind == "int8" else model).SerializeToString()
        write(file, content)
        lines.append(f"Wrote {file} ({len(content) / 1e3:,.0f} kB)")
    for role, ports in (("Input", model.graph.input), ("Output", model.graph.output)):
        for port in ports:
            shape = ", ".join(str(axis.dim_value) for axis in port.type.tensor_type.shape.dim[1:])
            lines.append(f"{role} {port.name}, float32 (batch, {shape}): {port.doc_string}")
    return [*lines, _RECIPE, *model_cautions(ensemble.description)]


def _keep_only(ensemble: Ensemble, members: Collection[str]) -> None:
    description = ensemble.description
    for member in members:
        if member not in description.votes:
            way_out = suggest(member, description.votes)
            raise InputError(f"--models: the model has no member '{member}'. {way_out}")
    votes = {member: vote for member, vote in description.votes.items() if member in members}
    ensemble.description = description.model_copy(update={"votes": votes})
    ensemble.networks = {member: ensemble.networks[member] for member in votes}


def _to_onnx(ensemble: Ensemble) -> "onnx.ModelProto":
    import onnx

    task = ensemble.description.the_task
    windows, _ = synthesize_examples(task, _TRIAL_WINDOWS, ensemble.description.filters)
    if windows.ndim == 3:
        windows[-1, 1:] = 0  # missing leads must come out right too
    views = ensemble.make_views(windows)
    expected = ensemble.combine(ensemble.ask_members(views))
    graph = Graph(ensemble).cpu().eval()
    inputs = {name: views.get(name, windows) for name in graph.inputs}
    try:
        content = _trace(graph, inputs)
        _check(content, inputs, expected)
    except Exception as error:
        if not (own := [member for member in ensemble.networks if ":" in member]):
            raise
        raise InputError(
            f"{', '.join(own)} cannot be written as ONNX ({str(error).splitlines()[0]}). "
            "Leave it out with --models."
        ) from error
    model = onnx.load_from_string(content)
    _describe(model, ensemble.description)
    return model


def _trace(graph: Graph, inputs: Mapping[str, Floats]) -> bytes:
    batch = torch.export.Dim("batch")
    with warnings.catch_warnings(action="ignore"), _unlogged():
        program = torch.onnx.export(
            graph,
            tuple(torch.from_numpy(own[:2]) for own in inputs.values()),
            input_names=list(inputs),
            output_names=[OUTPUT],
            dynamic_shapes={"inputs": tuple({0: batch} for _ in inputs)},
            opset_version=_OPSET,
            dynamo=True,
            verbose=False,
        )
    assert program
    model = program.model_proto
    # The exporter notes where each operator came from, with the paths of this machine.
    parts = model.graph.node, model.graph.input, model.graph.output, model.graph.value_info
    for part in chain([model.graph], model.graph.initializer, *parts):
        part.ClearField("metadata_props")
    return model.SerializeToString()


@contextmanager
def _unlogged() -> Iterator[None]:
    """The exporter logs its workings, and a failure in hundreds of lines."""
    before = logging.root.manager.disable
    logging.disable()
    try:
        with redirect_stderr(io.StringIO()):
            yield
    finally:
        logging.disable(before)


def _check(content: bytes, inputs: Mapping[str, Floats], expected: Floats) -> None:
    """A trace freezes what one example did, so try it on others, in a batch of another size."""
    import onnxruntime

    session = onnxruntime.InferenceSession(content, providers=["CPUExecutionProvider"])
    if not np.allclose(session.run(None, dict(inputs))[0], expected, atol=1e-3):
        raise RuntimeError("onnxruntime gives other probabilities than torch")


def _describe(model: "onnx.ModelProto", description: Description) -> None:
    import onnx

    task = description.the_task
    for port in model.graph.input:
        usual = _INPUTS.get(port.name, "A view of the same window, which only fedecg computes.")
        port.doc_string = task.inputs if isinstance(task, BeatTask) else usual
        if task.leads and port.name == "windows":
            port.doc_string = _LEADS.format(", ".join(task.leads))
    (output,) = model.graph.output
    output.doc_string = f"A column for each of {', '.join(description.classes)}."
    if task.multilabel:
        output.doc_string += " A class is found where it is above its entry in fedecg.thresholds."
    output.type.tensor_type.shape.dim[1].dim_value = len(description.classes)
    model.doc_string = (
        f"{_RECIPE} This model names a class for any input: it does not find unreadable signal "
        "or unknown rhythms. Research software, not a medical device."
    )
    facts: dict[str, object] = {
        "format": FORMAT,
        "task": description.task,
        "classes": description.classes,
        "members": description.votes,
        "inputs": {port.name: port.doc_string for port in model.graph.input},
        "filters": description.filters.model_dump(),
        "cautions": list(model_cautions(description)),
    }
    facts |= {"leads": task.leads} if task.leads else {}
    facts |= {"thresholds": thresholds_of(description)} if task.multilabel else {}
    onnx.helper.set_model_props(model, {f"fedecg.{k}": json.dumps(v) for k, v in facts.items()})
