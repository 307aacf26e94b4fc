"""Who gets which windows: the test set, the validation set and each client."""

from dataclasses import dataclass, replace

import numpy as np

from fedecg.config import Settings
from fedecg.data.partitions import partition
from fedecg.data.sources import load_dataset
from fedecg.data.splits import hold_out, split_dataset
from fedecg.data.windows import Dataset, Windows, hash_windows
from fedecg.federation.simulated import Client
from fedecg.pieces import Piece, blame
from fedecg.signal.arrays import Ints
from fedecg.training.examples import balance_classes


@dataclass(frozen=True)
class Plan:
    """`validation` is empty without early stopping, and `test` with `fold = "none"`."""

    dataset: Dataset
    clients: list[Client]
    validation: Windows
    test: Windows

    def fingerprint(self) -> str:
        """Return a hash of the windows, by which a resumed run knows that they are the same."""
        return hash_windows(*(each.windows for each in self.clients), self.validation, self.test)


def dataset_of(settings: Settings) -> Dataset:
    """Return the data that the settings name, or hold."""
    source = settings.data.target if isinstance(settings.data, Piece) else settings.data
    return load_dataset(source, settings.filters, settings.the_task)


def _with_copies(dataset: Dataset, settings: Settings) -> Dataset:
    """Fill the classes before splitting, as the thesis does. Copies of test windows then train."""
    windows = dataset.windows
    signals, sources = balance_classes(
        windows.signals[:],
        windows.labels,
        np.random.default_rng(settings.seed),
        method=settings.balance,
        size=settings.class_size,
    )
    return replace(dataset, windows=replace(windows[sources], signals=signals))


def _within_limit(dataset: Dataset, limit: int, seed: int) -> Dataset:
    """Keep `limit` examples of each class at most. The detector's errors then no longer fit."""
    labels = dataset.windows.labels
    order = np.random.default_rng(seed).permutation(len(labels))
    kept = np.concatenate([order[labels[order] == label][:limit] for label in np.unique(labels)])
    return replace(dataset, windows=dataset.windows[np.sort(kept)], raw_examples={}, unmatched=None)


def _test_set(dataset: Dataset, rows: Ints, fold: int | None, settings: Settings) -> Windows:
    """Return the test rows, and the missed and false beats that fall to them."""
    test, unmatched = dataset.windows[rows], dataset.unmatched
    if unmatched is None or fold is None:
        return test
    if settings.split == "patient":
        return Windows.concatenate([test, unmatched[np.isin(unmatched.patients, test.patients)]])
    return Windows.concatenate([test, unmatched[fold :: settings.folds]])


def make_plan(dataset: Dataset, settings: Settings) -> Plan:
    """Split the data set, then share out the training windows."""
    if settings.class_limit:
        dataset = _within_limit(dataset, settings.class_limit, settings.seed)
    if settings.copy_before_split:
        dataset = _with_copies(dataset, settings)
    windows, by, seed = dataset.windows, settings.split, settings.seed
    fold = settings.fold if isinstance(settings.fold, int) else None
    train, test = split_dataset(dataset, by=by, fold=fold, folds=settings.folds, seed=seed)
    if settings.validation_fold is not None:
        fold = settings.validation_fold
        _, test = split_dataset(dataset, by=by, fold=fold, folds=settings.folds, seed=seed)
        train = np.setdiff1d(train, test)
    validation = train[:0]
    if settings.patience or settings.validation:
        train, validation = hold_out(
            windows, train, by=by, share=settings.validation_share, seed=seed
        )

    training = windows[train]
    if settings.baseline == "pooled":
        clients = [Client("pooled", training, settings.models)]
    else:
        name = settings.partition
        with blame("partition", name):
            scheme = name.target if isinstance(name, Piece) else name
            shares = partition(training, scheme, settings.clients, seed)
        clients = [
            Client(name, training[rows], settings.members_of(number))
            for number, (name, rows) in enumerate(shares.items())
            if settings.only_client in (None, number)
        ]
    return Plan(dataset, clients, windows[validation], _test_set(dataset, test, fold, settings))


def as_trained(settings: Settings) -> Settings:
    """Return the settings that the federation runs on, where they differ from the user's."""
    changes: dict[str, object] = {}
    if settings.baseline == "pooled":  # one client takes the steps of all, on all their windows
        changes["local_steps"] = settings.local_steps * (
            settings.clients_per_round or settings.clients
        )
        changes["class_size"] = settings.class_size * settings.clients
    if settings.baseline:
        changes |= {"dropout": 0.0, "clients_per_round": None, "strategy": "fedavg"}
        changes |= {"server_learning_rate": None, "group_size": 1, "attack": None}
    if settings.only_client is not None:
        changes["models"] = settings.members_of(settings.only_client)
    if settings.copy_before_split:
        changes["balance"] = "none"
    return settings.model_copy(update=changes)
