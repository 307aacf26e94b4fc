"""Who gets which windows: the test set, the validation set and each client."""

from dataclasses import dataclass, replace

import numpy as np

from fedecg.config import Settings
from fedecg.data.catalogue import Say
from fedecg.data.partitions import Partition, clients_of, merging_note, partition, rarest_class
from fedecg.data.sources import load_dataset, say_aloud
from fedecg.data.splits import set_aside, split_dataset
from fedecg.data.windows import Dataset, Windows, fingerprint_of
from fedecg.errors import InputError, listed
from fedecg.federation.simulated import Client
from fedecg.models.builtin import overlap_note
from fedecg.pieces import Piece, blame
from fedecg.run.defaults import with_clients
from fedecg.signal.arrays import Ints
from fedecg.training.examples import balance_classes


@dataclass(frozen=True)
class Plan:
    """`settings` are the run's, with as many `clients` as the partition made.

    `validation` is empty unless something needs it, and `test` with `fold = "none"`. Both have the
    trait `client`: the one that each patient belongs to. `notes` are for the user.
    """

    dataset: Dataset
    clients: list[Client]
    validation: Windows
    test: Windows
    settings: Settings
    notes: tuple[str, ...] = ()

    def fingerprint(self) -> str:
        """Return a hash of the windows, by which a resumed run knows that they are the same."""
        parts = *(each.windows for each in self.clients), self.validation, self.test
        return fingerprint_of(self.settings.the_task, *parts)


def dataset_of(settings: Settings, say: Say = say_aloud) -> Dataset:
    """Return the data that the settings name, or hold."""
    task = settings.the_task
    return load_dataset(settings.sources, settings.filters, task, settings.vocabulary, say)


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
    labels = rarest_class(dataset.windows.labels)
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


def _split(dataset: Dataset, settings: Settings) -> tuple[Windows, Windows, Windows]:
    """Return the windows that train, those that validate and those that test."""
    by, folds, seed = settings.split, settings.folds, settings.seed
    fold = settings.fold % folds if isinstance(settings.fold, int) else None
    train, test = split_dataset(dataset, by=by, fold=fold, folds=folds, seed=seed)
    if settings.validation_fold is not None:
        fold = settings.validation_fold % folds
        _, test = split_dataset(dataset, by=by, fold=fold, folds=folds, seed=seed)
        train = np.setdiff1d(train, test)
    validation, asked = train[:0], settings.patience or settings.validation
    if asked or settings.the_task.multilabel:
        share = settings.validation_share
        try:
            train, validation = set_aside(
                dataset, train, by=by, folds=folds, share=share, seed=seed
            )
        except InputError:
            if asked:  # thresholds can do without
                raise
    windows = dataset.windows
    return windows[train], windows[validation], _test_set(dataset, test, fold, settings)


def _scheme(settings: Settings) -> str | Partition:
    return (
        settings.partition.target if isinstance(settings.partition, Piece) else settings.partition
    )


def _shares(training: Windows, settings: Settings) -> dict[str, Ints]:
    try:
        shares = partition(training, _scheme(settings), settings.clients, settings.seed)
    except InputError:
        if settings.baseline != "pooled" or settings.data_decides_clients:
            raise
        return {}  # pooled data needs no clients, and so may be too little for them
    if settings.epsilon and settings.privacy_unit == "patient":
        held = sum(len(np.unique(training.patients[rows])) for rows in shares.values())
        if held > len(np.unique(training.patients)):
            raise InputError(
                "The partition divides a patient among clients, and privacy_unit = 'patient' needs "
                "each at one. Give all of a patient's windows the same owner."
            )
    return shares


def _settled(settings: Settings, names: list[str], note: str | None) -> Settings:
    if not settings.data_decides_clients:
        return settings
    try:
        return with_clients(settings, len(names))
    except InputError as error:
        made = f"The partition {settings.partition} gives {len(names):,}: {listed(names)}."
        raise InputError(" ".join(filter(None, [str(error), made, note]))) from None


def make_plan(dataset: Dataset, settings: Settings) -> Plan:
    """Split the data set, then share out the training windows."""
    if settings.class_limit:
        dataset = _within_limit(dataset, settings.class_limit, settings.seed)
    if settings.copy_before_split:
        dataset = _with_copies(dataset, settings)
    training, validation, test = _split(dataset, settings)
    with blame("partition", settings.partition):
        shares, scheme = _shares(training, settings), _scheme(settings)
        if shares:
            validation, test = (
                each.with_trait("client", clients_of(each, training, scheme, shares, settings.seed))
                for each in (validation, test)
            )
    note = merging_note(training, scheme)
    settings = _settled(settings, list(shares), note)
    if settings.baseline == "pooled":
        clients = [Client("pooled", training, settings.models)]
    else:
        clients = [
            Client(name, training[rows], settings.members_of(number))
            for number, (name, rows) in enumerate(shares.items())
            if settings.only_client in (None, number)
        ]
    notes = tuple(filter(None, [note, overlap_note(settings.init, dataset, test)]))
    return Plan(dataset, clients, validation, test, settings, notes)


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
        changes |= {"server_learning_rate": None, "group_size": 1, "attack": None, "defence": None}
    if settings.only_client is not None:
        changes["models"] = settings.members_of(settings.only_client)
    if settings.copy_before_split:
        changes["balance"] = "none"
    return settings.model_copy(update=changes)
