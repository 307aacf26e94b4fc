"""One window at each stage of its way to a member, for a run's page."""

from functools import partial

import numpy as np

from fedecg.config import Settings
from fedecg.data.windows import Dataset
from fedecg.models.views import wavelet_bank
from fedecg.report.run import Illustration, render_run
from fedecg.run.results import Page
from fedecg.signal import pursuit
from fedecg.signal.filters import MODEL_FS_HZ
from fedecg.signal.scalogram import scalogram


def page_of(settings: Settings, dataset: Dataset | None = None) -> Page:
    """Return what renders a run's page. Under differential privacy it shows no one's ECG."""
    shown = dataset and not settings.epsilon and example_of(dataset)
    return partial(render_run, example=shown or None)


def example_of(dataset: Dataset) -> Illustration | None:
    """Return one window at each stage; a PVC shows best that a copy keeps its label."""
    by_label = {dataset.classes[dataset.windows.labels[row]]: row for row in dataset.raw_examples}
    if not by_label:
        return None
    label = "PVC" if "PVC" in by_label else next(iter(by_label))
    row, bank = by_label[label], wavelet_bank(48, 2)
    window = dataset.windows.signals[row : row + 1]
    copy = pursuit.perturb(pursuit.decompose(window, MODEL_FS_HZ), np.random.default_rng(0))
    image = scalogram(window, bank)[0, 0]
    return Illustration(
        label, dataset.raw_examples[row], window[0], copy[0], image, bank.frequencies_hz
    )
