"""What a phone downloads, as safetensors. clients/phone/src/learn/packed.ts reads both files.

Only numbers travel. The architectures and the signal processing are the page's own.
"""

import json
from functools import lru_cache

import numpy as np
from safetensors import SafetensorError
from safetensors.numpy import load, save

from fedecg.data.synthetic import synthesize_windows
from fedecg.errors import InputError, listed
from fedecg.inference.findings import ANY_LEADS, thresholds_of
from fedecg.inference.model import model_cautions
from fedecg.models.ensemble import Description, Ensemble
from fedecg.models.network import get_weights, layout_of
from fedecg.signal.filters import Filters

FORMAT = 1
PAGE_MEMBERS = ("mobilenetv2-bilstm", "ann-v1", "ann-v2", "rhythm-net", "mobilenetv2")
FINDINGS_MEMBER = "lead-net"
SYNTHETIC_WINDOWS = 400  # a megabyte
_ROUNDING = 16  # of 32,767: far over what processors differ by, and far under the noise


def _pack(tensors: dict[str, np.ndarray], **facts: object) -> bytes:
    return save(tensors, {"fedecg": json.dumps({"format": FORMAT, **facts})})


def _page_members(description: Description) -> list[str]:
    """Return the members that a phone classifies with, or say why it cannot."""
    if description.size != "compact":
        raise InputError("A phone cannot run full-size networks. Use size = 'compact'.")
    if description.task == ANY_LEADS and description.the_task.multilabel:
        if FINDINGS_MEMBER not in description.votes:
            raise InputError(f"In this task a phone runs only {FINDINGS_MEMBER}. Add it to models.")
        return [FINDINGS_MEMBER]
    if (task := description.task) != "rhythm":
        raise InputError(f"A phone runs only the tasks rhythm and {ANY_LEADS}, not {task}.")
    if own := [member for member in description.votes if member not in PAGE_MEMBERS]:
        raise InputError(f"A phone cannot run {own[0]}, which is Python. Use the default models.")
    return list(description.votes)


def pack_model(ensemble: Ensemble) -> bytes:
    """Return each member's weights as one vector, with what is needed to classify with them.

    clients/phone/builtin.js does the same for the built-in model, where there is no torch.
    """
    description = ensemble.description
    votes = {member: description.votes[member] for member in _page_members(description)}
    networks = {member: ensemble.networks[member] for member in votes}
    vectors = {m: layout_of(own).flatten(get_weights(own)) for m, own in networks.items()}
    facts = description.model_dump(mode="json", include={"classes", "norm", "filters"})
    cautions = list(model_cautions(description))
    if description.task == ANY_LEADS:
        facts["calibration"] = description.calibration
        facts["thresholds"] = list(map(thresholds_of(description).get, description.classes))
    if others := [member for member in description.votes if member not in votes]:
        cautions.append(
            f"Part of the model: a phone runs it without {listed(others)}, so a hospital's "
            "answer may differ."
        )
    return _pack(vectors, **facts, votes=votes, cautions=cautions)


@lru_cache(maxsize=1)
def pack_synthetic(filters: Filters, count: int = SYNTHETIC_WINDOWS) -> bytes:
    """Return cleaned synthetic windows in equal classes, for a recipe's `synthetic_share`.

    Each is scaled to fill 16 bits, since every view divides the gain out.
    """
    signals, labels = synthesize_windows(count, filters)
    scaled = np.rint(signals / np.abs(signals).max(axis=1, keepdims=True) * np.iinfo(np.int16).max)
    return _pack({"signals": scaled.astype(np.int16), "labels": labels.astype(np.uint8)})


def is_synthetic_pack(packed: bytes, filters: Filters) -> bool:
    """Tell whether these are `pack_synthetic`'s windows, as any machine might round them."""
    try:
        theirs, own = load(packed), load(pack_synthetic(filters))
    except (SafetensorError, KeyError):  # a type that NumPy lacks
        return False
    forms = [{key: (v.dtype, v.shape) for key, v in pack.items()} for pack in (theirs, own)]
    if forms[0] != forms[1] or not np.array_equal(theirs["labels"], own["labels"]):
        return False
    return bool(np.abs(theirs["signals"].astype(int) - own["signals"]).max() <= _ROUNDING)
