"""Ways to share training windows among simulated clients.

Under `dirichlet`, a window with several classes goes by its rarest, and a client that draws nothing
gets one window from the largest. For scores by site, a test patient belongs to the client that
their site, device or source, or the user's function, gives them. Under a partition by chance, they
are dealt out as training patients were.
"""

import heapq
import math
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from fedecg.data.sites import ByTrait
from fedecg.data.windows import PRESENT, Windows
from fedecg.errors import InputError, listed, suggest
from fedecg.signal.arrays import Ints, Strings

Owners = NDArray[Any] | Sequence[int] | Sequence[str]
Partition = Callable[[Windows, int, Generator], Owners]
"""Given the training windows, the setting `clients` and a seeded generator, says who gets each.

It returns a whole number or a name for each window, and there is a client for each that occurs.
"""

_ALPHA_RANGE = (1e-3, 1e6)
_LONGEST_NAME = 60


def partition(
    windows: Windows, scheme: str | Partition, clients: int, seed: int
) -> dict[str, Ints]:
    """Return each client's name and rows. Every row goes to one client, and every client gets some.

    `scheme` is a key of `PARTITIONS`, with a number for ALPHA, or a function of the user's.
    """
    if clients < 1:
        raise InputError(f"There must be at least one client, not {clients}.")
    names, owners = _owners(windows, scheme, clients, seed)
    shares = np.split(np.argsort(owners, kind="stable"), np.bincount(owners).cumsum()[:-1])
    return dict(zip(names, shares, strict=True))


def clients_of(
    unseen: Windows,
    training: Windows,
    scheme: str | Partition,
    shares: Mapping[str, Ints],
    seed: int,
) -> Strings:
    """Return the client that each window outside training would have gone to, or an empty name.

    A patient who also trains goes where most of their windows did. Others go by their site, device
    or source, or by the user's function. Where the partition is one of chance, each is drawn as a
    training window of the same class was.
    """
    function, names = _function(scheme), np.array([*shares, ""])
    owners = np.empty(len(training), int)
    for number, rows in enumerate(shares.values()):
        owners[rows] = number
    if not len(unseen):
        return names[:0]
    if isinstance(function, ByTrait):
        given = function.owners(training, training).tolist()
        named = dict(zip(given, names[owners].tolist(), strict=True))
        guessed = np.array([named.get(each, "") for each in function.owners(training, unseen)])
    elif isinstance(scheme, str):
        guessed = names[_drawn_alike(unseen, training, owners, np.random.default_rng(seed))]
    else:
        # Seeing the training windows again lets a rule such as "above the median" stay the same.
        both = Windows.concatenate([training, unseen])
        again, places = _owners(both, function, len(shares), seed)
        guessed = np.array([name if name in shares else "" for name in again])
        guessed = guessed[places[len(training) :]]
    pairs = Counter(zip(training.patients.tolist(), names[owners].tolist(), strict=True))
    homes = {patient: name for (patient, name), _ in reversed(pairs.most_common())}
    return np.array([homes.get(*pair) for pair in zip(unseen.patients, guessed, strict=True)])


def _drawn_alike(unseen: Windows, training: Windows, owners: Ints, rng: Generator) -> Ints:
    classes = rarest_class(np.concatenate([training.labels, unseen.labels]))
    _, firsts, patient_of = np.unique(unseen.patients, return_index=True, return_inverse=True)
    trained, wanted = classes[: len(training)], classes[len(training) :][firsts]
    drawn = rng.choice(owners, len(firsts))
    for label in np.intersect1d(trained, wanted):
        drawn[wanted == label] = rng.choice(owners[trained == label], np.sum(wanted == label))
    return drawn[patient_of]


def merging_note(training: Windows, scheme: str | Partition) -> str | None:
    """Return a sentence on the sites or devices that share a client, if any do."""
    function = _function(scheme)
    if not isinstance(function, ByTrait) or not (merged := function.merged(training)):
        return None
    trait = function.trait
    sizes = [f"{value or f'no {trait}'} ({size:,})" for value, size in merged.items()]
    return (
        f"{trait.capitalize()}s with under {function.fewest} training recordings are merged. The "
        f"client 'other {trait}s' holds {sum(merged.values()):,} recordings: {listed(sizes, 6)}."
    )


def check_scheme(scheme: str) -> str:
    """Return `scheme` if `partition` knows it, so that settings can be checked before any work."""
    _function(scheme)
    return scheme


def client_name(owner: int | str) -> str:
    """Return what an owner is called in results. It can name a folder too."""
    if not isinstance(owner, str):
        return f"client-{owner}"
    return re.sub(r"[^\w +.()-]+", "-", owner)[:_LONGEST_NAME].strip(" .") or "unnamed"


def _function(scheme: str | Partition) -> Partition:
    if not isinstance(scheme, str):
        return scheme
    if scheme.partition(":")[0] == "dirichlet":
        return Dirichlet(_alpha(scheme))
    if scheme not in PARTITIONS:
        raise InputError(f"Unknown partition '{scheme}'. {suggest(scheme, PARTITIONS)}")
    return PARTITIONS[scheme]


def _owners(
    windows: Windows, scheme: str | Partition, clients: int, seed: int
) -> tuple[list[str], Ints]:
    """Return the clients' names, and the place among them of each window's owner."""
    answer = _function(scheme)(windows, clients, np.random.default_rng(seed))
    called = f"The partition {getattr(scheme, '__name__', scheme)}"
    wanted = f"Return a whole number or a name for each of the {len(windows):,} windows."
    try:
        owners = np.asarray(answer)
    except ValueError:
        raise InputError(f"{called} returned lists of several lengths. {wanted}") from None
    if owners.shape != (len(windows),):
        what = f"shape {owners.shape}" if owners.ndim else type(answer).__name__
        raise InputError(f"{called} returned {what}. {wanted}")
    if owners.dtype.kind == "O":  # as pandas gives
        owners = np.array(owners.tolist())
    if owners.dtype.kind == "b" or (owners.dtype.kind == "f" and (owners % 1 == 0).all()):
        owners = owners.astype(int)
    if owners.dtype.kind not in "iuU":
        raise InputError(f"{called} returned fractions, NaN or None. {wanted}")
    distinct, places = np.unique(owners, return_inverse=True)
    names = [client_name(owner) for owner in distinct.tolist()]
    seen: Counter[str] = Counter()
    for place, name in enumerate(names):  # some file systems ignore case
        seen[name.casefold()] += 1
        names[place] += f"~{seen[name.casefold()]}" if seen[name.casefold()] > 1 else ""
    return names, places


def _check_enough(windows: Windows, clients: int) -> None:
    if clients > len(windows):
        raise InputError(
            f"{clients} clients cannot share {len(windows)} training windows. "
            "Use fewer clients, or more data."
        )


def _alpha(scheme: str) -> float:
    try:
        alpha = float(scheme.partition(":")[2])
    except ValueError:
        alpha = math.nan
    low, high = _ALPHA_RANGE
    if not low <= alpha <= high:
        raise InputError(
            f"Partition '{scheme}' needs a number from {low} to {high:,.0f} after the colon, "
            "e.g. dirichlet:0.5."
        )
    return alpha


def by_patient(windows: Windows, clients: int, rng: Generator) -> Ints:
    """Deal whole patients into shares of about equal size, whatever their labels."""
    _check_enough(windows, clients)
    _, patient_of_row, sizes = np.unique(windows.patients, return_inverse=True, return_counts=True)
    if clients > len(sizes):
        raise InputError(
            f"{clients} clients cannot each hold whole patients: there are {len(sizes)} to train "
            f"on. Use --clients {len(sizes)} or fewer, or --partition iid."
        )
    # Dealing the largest first evens out the shares; jitter lets the seed change who meets whom.
    order = np.argsort(-sizes * rng.uniform(0.5, 1.5, len(sizes)))
    lightest = [(0, client) for client in range(clients)]
    owners = np.empty(len(sizes), int)
    for patient in order:
        load, client = lightest[0]
        owners[patient] = client
        heapq.heapreplace(lightest, (load + sizes[patient], client))
    return owners[patient_of_row]


def at_random(windows: Windows, clients: int, rng: Generator) -> Ints:
    """Deal equal shares of windows."""
    _check_enough(windows, clients)
    return rng.permutation(len(windows)) % clients


@dataclass(frozen=True)
class Dirichlet:
    """Shares each class in proportions drawn from a Dirichlet distribution (Hsu et al. 2019).

    The smaller `alpha`, the more the clients differ. A window with several classes goes by its
    rarest.
    """

    alpha: float = 0.5

    def __call__(self, windows: Windows, clients: int, rng: Generator) -> Ints:
        _check_enough(windows, clients)
        labels, owners = rarest_class(windows.labels), np.empty(len(windows), int)
        for label in np.unique(labels):
            rows = np.flatnonzero(labels == label)
            shares = rng.dirichlet(np.full(clients, self.alpha))
            owners[rows] = rng.choice(clients, len(rows), p=shares)
        # Drawing again until none is empty would never end with many clients or a small alpha.
        sizes = np.bincount(owners, minlength=clients)
        for empty in np.flatnonzero(sizes == 0):
            largest = sizes.argmax()
            owners[rng.choice(np.flatnonzero(owners == largest))] = empty
            sizes[largest] -= 1
        return owners


def rarest_class(labels: Ints) -> Ints:
    """Return one class for each window. Having none counts as a class after the last."""
    if labels.ndim == 1:
        return labels
    has_class = np.column_stack([labels == PRESENT, np.ones(len(labels), bool)])
    return np.where(has_class, has_class.sum(axis=0), np.inf).argmin(axis=1)


BY_TRAIT = {"site": ByTrait("site"), "device": ByTrait("device"), "source": ByTrait("source", 0)}
PARTITIONS: dict[str, Partition] = {
    "patient": by_patient,
    "iid": at_random,
    "dirichlet:ALPHA": Dirichlet(),
    **BY_TRAIT,
}
