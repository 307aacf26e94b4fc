"""The last check on a round: the new model's loss, on what any server can score.

That is eight synthetic windows, so no test data decides which rounds count. A loss over 100, and 10
times what it was, with the old statistics as with the new, is refused.
"""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from fedecg.config import Settings
from fedecg.federation.screening import Screen, Screened
from fedecg.models.device import device
from fedecg.models.ensemble import Ensemble
from fedecg.models.network import as_input, logits_of, set_weights, view_of
from fedecg.signal.arrays import Floats
from fedecg.training.losses import plain, without_unknowns

_WINDOWS = 8
_ABSURD_LOSS, _GROWTH = 100, 10


class ScoringScreen(Screen):
    """It scores synthetic ECG, since no test set may decide which rounds count."""

    def __init__(self, settings: Settings, record: Screened, ensemble: Ensemble) -> None:
        super().__init__(settings, record)
        self._ensemble = ensemble

    @cached_property
    def _batch(self) -> tuple[dict[str, Tensor], Tensor]:
        from fedecg.data.synthetic.examples import synthesize_examples  # slow to import

        task = self._settings.the_task
        patients = _WINDOWS if task.unit == "window" else 1
        signals, labels = synthesize_examples(task, patients, self._settings.filters)
        views = self._ensemble.make_views(signals[:_WINDOWS])
        return {k: as_input(view) for k, view in views.items()}, torch.from_numpy(
            labels[:_WINDOWS]
        ).to(device(), torch.long)

    def _loss(self, member: str, vector: Floats) -> float:
        (views, labels), ensemble = self._batch, self._ensemble
        network = ensemble.networks[member]
        set_weights(network, ensemble.layouts[member].unflatten(vector))
        with torch.inference_mode():
            classes = len(ensemble.description.classes)
            logits = logits_of(member, network, views[view_of(network)], classes)
            return float(plain(*without_unknowns(logits.float(), labels)))

    def check_model(self, before: Mapping[str, Floats], after: Mapping[str, Floats]) -> str:
        for member, vector in after.items():
            if not (loss := self._loss(member, vector)) <= _ABSURD_LOSS:
                earlier = self._loss(member, before[member])
                # Honest statistics may not suit synthetic ECG, so the parameters must fail alone.
                count = self._ensemble.layouts[member].parameters
                alone = self._loss(member, np.concatenate([vector[:count], before[member][count:]]))
                limit = max(_ABSURD_LOSS, _GROWTH * earlier)
                if math.isfinite(earlier) and not (loss <= limit or alone <= limit):
                    return f"the loss on synthetic ECG would go from {earlier:.3g} to {loss:.3g}"
        return super().check_model(before, after)
