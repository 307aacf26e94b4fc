"""Partitions that follow the real world: a client for each site, device or source."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from fedecg.data.windows import Windows
from fedecg.errors import InputError
from fedecg.signal.arrays import Ints, Strings

FEWEST_RECORDINGS = 100
_FEWEST_CLIENTS = 3  # masks hide nothing among fewer


@dataclass(frozen=True)
class ByTrait:
    """Gives each value of `trait` a client, whatever the setting `clients`.

    A patient goes whole to the value that most of their recordings have. Values with fewer than
    `fewest` recordings, and patients with none, share one client. If that is too small as well, it
    joins the smallest of the others, where enough of those are left.
    """

    trait: str
    fewest: int = FEWEST_RECORDINGS

    def __call__(self, windows: Windows, clients: int, rng: Generator) -> Strings:
        return self.owners(windows, windows)

    def owners(self, training: Windows, windows: Windows) -> Strings:
        """Return the client that each of `windows` belongs to, or nothing where there is none."""
        clients = self.clients(training)
        values, places = np.unique(self._patients_values(windows), return_inverse=True)
        return np.array([clients.get(value, clients.get("", "")) for value in values], str)[places]

    def clients(self, training: Windows) -> dict[str, str]:
        """Map each value to its client's name. The empty value stands for all that are unlisted."""
        sizes = self._sizes(training)
        large = {value: size for value, size in sizes.items() if value and size >= self.fewest}
        clients = {value: self._name(value) for value in large}
        if small := [value for value in sizes if value not in large]:
            pooled = f"other {self.trait}s"
            if sum(map(sizes.__getitem__, small)) < self.fewest and len(large) >= _FEWEST_CLIENTS:
                clients[min(large, key=large.__getitem__)] = pooled
            clients |= dict.fromkeys([*small, ""], pooled)
        return clients

    def merged(self, training: Windows) -> dict[str, int]:
        """Return the values that share a client, and their recordings, the largest first."""
        clients, sizes = self.clients(training), self._sizes(training)
        shared = [value for value in sizes if clients[value] == clients.get("")]
        return {value: sizes[value] for value in sorted(shared, key=lambda value: -sizes[value])}

    def _name(self, value: str) -> str:
        return f"{self.trait}-{value}" if value.isdecimal() else value

    def _sizes(self, training: Windows) -> dict[str, int]:
        if not np.any(training.traits.get(self.trait, np.array("")) != ""):
            raise InputError(
                f"The data names no {self.trait} for its recordings. Add a column '{self.trait}' "
                "to the label table or to the traits, or use --partition patient."
            )
        firsts = _first_windows(training)
        values, sizes = np.unique(self._patients_values(training)[firsts], return_counts=True)
        return dict(zip(values.tolist(), sizes.tolist(), strict=True))

    def _patients_values(self, windows: Windows) -> Strings:
        """Return for each window its patient's commonest value. A tie goes to the commoner one."""
        values, value_of, totals = np.unique(
            windows.traits[self.trait], return_inverse=True, return_counts=True
        )
        patient_of = np.unique(windows.patients, return_inverse=True)[1]
        firsts = _first_windows(windows)
        pairs, counts = np.unique(
            [patient_of[firsts], value_of[firsts]], return_counts=True, axis=1
        )
        patients, candidates = pairs
        order = np.lexsort((-totals[candidates], -counts, values[candidates] == "", patients))
        best = order[np.unique(patients[order], return_index=True)[1]]
        return values[candidates[best]][patient_of]


def _first_windows(windows: Windows) -> Ints:
    """Return one row of each recording. Two patients' recordings may share a name."""
    patients, recordings = (
        np.unique(names, return_inverse=True)[1] for names in (windows.patients, windows.recordings)
    )
    return np.unique(patients * len(windows) + recordings, return_index=True)[1]
