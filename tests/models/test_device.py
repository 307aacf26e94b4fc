"""What can be shown with no GPU: on torch's meta device, no tensor is left on the CPU.

Meta tensors have shapes and no values, so this says nothing of a GPU's kernels or their results.
"""

import re
import sys
from collections import namedtuple
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import Tensor, nn
from torch.fx.experimental import _config
from torch.utils._python_dispatch import TorchDispatchMode

import fedecg
from fedecg.config import Settings
from fedecg.data.windows import Windows
from fedecg.models import device as devices
from fedecg.models.ensemble import Ensemble
from fedecg.models.layers import Blueprint
from fedecg.models.members import MEMBERS
from fedecg.models.network import get_weights, sample_input
from fedecg.models.stack import Stack
from fedecg.run.screening import ScoringScreen
from fedecg.strategies.halves import ServerHalf
from fedecg.training import gradients, local
from fedecg.training.gradients import PatientGradients
from fedecg.training.initial import describe_model
from fedecg.training.local import LocalTrainer, Start

aten = torch.ops.aten
BRIEF = {"local_steps": 1, "local_epochs": 0.0, "batch_size": 2, "balance": "none"}
BRIEF |= {"disguise": False, "synthetic_share": 0.0, "frozen_share": 0.0}
ON_LEADS = {"task": "findings", "leads": "I,II"}
CASES = [(name, {"task": "aami"} if own.beats else {}) for name, own in MEMBERS.items()]
CASES += [(name, ON_LEADS) for name, own in MEMBERS.items() if own.on_leads]


ANSWERS = {}


Form = namedtuple("Form", "shape stride dtype device")


def form_of(item, tensors):
    """Return arguments or results with a `Form` for each tensor, and collect the tensors."""
    if isinstance(item, Tensor):
        tensors.append(item)
        return Form(item.shape, item.stride(), item.dtype, item.device)
    return (
        tuple(form_of(each, tensors) for each in item) if isinstance(item, list | tuple) else item
    )


def made_like(form):
    if isinstance(form, Form):
        return torch.empty_strided(form.shape, form.stride, dtype=form.dtype, device=form.device)
    return tuple(map(made_like, form)) if isinstance(form, tuple) else form


class AsStrictAsAGpu(TorchDispatchMode):
    """Meta kernels overlook many a mix of devices, so it looks at each. Values read back as 1."""

    def __init__(self):
        super().__init__()
        self.mixed, self.on_device = [], 0  # not raised, since some callers try another way

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs, tensors = kwargs or {}, []
        call = form_of((operation, args, *kwargs.items()), tensors)
        if not any(tensor.is_meta for tensor in tensors):
            return operation(*args, **kwargs)
        self.on_device += 1
        if operation in (aten._local_scalar_dense.default, aten.item.default):
            return 1
        if operation.overloadpacket in (aten._to_copy, aten.to) and kwargs.get(
            "device"
        ) == torch.device("cpu"):
            return torch.ones(args[0].shape, dtype=kwargs.get("dtype") or args[0].dtype)
        if operation is aten.copy_.default:
            return args[0]
        if any(tensor.dim() and not tensor.is_meta for tensor in tensors):
            self.mixed.append(str(operation))
        if operation._schema.is_mutable and operation.__name__.partition(".")[0].endswith("_"):
            return args[0] if isinstance(args[0], Tensor) else None
        if operation.is_view:
            return operation(*args, **kwargs)
        # Meta kernels are slow, and their answer depends on shapes alone.
        if call not in ANSWERS:
            ANSWERS[call] = form_of(operation(*args, **kwargs), [])
        return made_like(ANSWERS[call])


@pytest.fixture
def elsewhere(monkeypatch):
    real = devices.device
    for name, module in list(sys.modules.items()):
        if name.startswith("fedecg.") and vars(module).get("device") is real:
            monkeypatch.setattr(module, "device", lambda: torch.device("meta"))
    monkeypatch.setattr(local, "_build_once", local._build)
    monkeypatch.setattr(gradients, "_MOST_PLACES", 2)
    optimiser = sys.modules["torch.optim.optimizer"]
    monkeypatch.setattr(optimiser, "_get_fused_kernels_supported_devices", lambda: ["meta"])
    with _config.patch(meta_nonzero_assume_all_nonzero=True), AsStrictAsAGpu() as mode:
        yield mode


def train_and_score(member, **keys):
    settings = Settings(models=[member], **BRIEF | keys)
    task, (member,) = settings.the_task, settings.models
    ensemble = Ensemble(describe_model(settings, task.classes, "noise"))
    shape, classes = ensemble.description.blueprint.shape, len(task.classes)
    signals = np.random.default_rng(0).standard_normal((2, *shape), np.float32)
    labels = np.eye(classes, dtype=np.int8)[:2] if task.multilabel else np.arange(2)
    layout = ensemble.layouts[member]
    weights = layout.flatten(get_weights(ensemble.networks[member]))

    trainer = LocalTrainer("a", signals, labels, classes, (member,), settings.recipe())
    trainer.train(1, {member: Start(weights, ServerHalf(settings, layout).share())})
    assert ensemble.holding({member: weights}).answer(signals)[member].shape == (2, classes)
    names = np.array(["p", "p"])
    return settings, ensemble, Windows(signals, labels, names, names, np.zeros(2)), weights


@pytest.mark.parametrize(
    ("member", "keys"), CASES, ids=[f"{name}-{keys.get('task', 'rhythm')}" for name, keys in CASES]
)
def test_training_scoring_and_patients_gradients_stay_on_the_device(elsewhere, member, keys):
    settings, ensemble, windows, weights = train_and_score(member, **keys)
    classes = len(settings.the_task.classes)
    own = PatientGradients(windows[:1], classes, (member,), settings.recipe())
    ((rows, _),) = own.batches(1, {member: weights})
    assert rows[member].shape[1] == ensemble.layouts[member].parameters
    assert elsewhere.on_device
    assert not elsewhere.mixed


@pytest.mark.parametrize(
    "keys",
    [
        {"strategy": "scaffold", "optimiser": "sgd"},
        {"strategy": "fedprox", "optimiser": "muon", "norm": "group"},
        {"strategy": "fedbn", "loss": nn.CrossEntropyLoss(weight=torch.ones(4))},
    ],
    ids=lambda keys: keys["strategy"],
)
def test_so_do_strategies_optimisers_losses_and_the_server_s_screen(elsewhere, keys):
    settings, ensemble, _, weights = train_and_score("rhythm-net", **keys)
    ScoringScreen(settings, {}, ensemble)._loss("rhythm-net", weights)
    assert not elsewhere.mixed


def test_a_tensor_left_behind_would_be_noticed(elsewhere):
    layer = nn.Conv1d(1, 1, 1).to("meta")
    layer(torch.ones(1, 1, 4))
    assert elsewhere.mixed


@pytest.mark.parametrize(
    ("gpus", "rank", "expected"),
    [(0, "1", "cpu"), (4, None, "cuda"), (4, "2", "cuda:2"), (2, "3", "cuda:1")],
)
def test_each_rank_of_a_machine_takes_its_own_gpu(monkeypatch, gpus, rank, expected):
    current = []
    monkeypatch.setattr(torch.cuda, "is_available", lambda: gpus > 0)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
    monkeypatch.setattr(torch.cuda, "set_device", current.append)
    monkeypatch.setenv("LOCAL_RANK", rank or "3")
    if rank:
        monkeypatch.setenv("TORCHELASTIC_RUN_ID", "none")
    assert devices.device.__wrapped__() == torch.device(expected)
    assert current == [torch.device(expected)] * (":" in expected)


def test_one_file_knows_of_gpus():
    files = Path(fedecg.__file__).parent.rglob("*.py")
    words = re.compile(r"cuda|cudnn|autocast|fork_rng")
    assert [file for file in files if words.search(file.read_text())] == [Path(devices.__file__)]


def test_a_stack_stays_on_the_device(elsewhere):
    blueprint, generators = Blueprint(4), [torch.Generator(), torch.Generator()]
    for member in ("mobilenetv2-bilstm", "ann-v1", "rhythm-net"):
        stack = Stack(member, blueprint, generators)
        stack(torch.cat([sample_input(stack, blueprint, 2)] * 2, 1)).sum().backward()
        stack.hand_out_gradients()
        assert all(own.grad.is_meta for own in stack.networks[1].parameters())
    assert not elsewhere.mixed
