"""The distributed discrete Gaussian mechanism (Kairouz, Liu and Steinke 2021).

Updates are clipped and rounded towards zero, so rounding cannot lengthen them. There is no random
rotation, as 32-bit lanes have room without one.

1. A unit's changes to the parameters of all members form one vector. It is scaled by (1 − 10⁻⁶) ×
   2¹⁶ / max(norm, clip) and rounded towards zero. One that is not finite becomes zeros.
2. The client adds noise of scale σ = max(16, ceil(z × 2¹⁶ / √h)) to every value, where h is
   `honest_clients`. The operating system keys the sampler, so a seed does not repeat it.
3. The integers are masked with weight 1, in 32-bit lanes at exponent 0. A client refuses any other
   scale, and helps to unmask only a sum of h clients beyond the possible colluders.
4. The server multiplies the sum by clip / 2¹⁶, and divides it by the number of clients, and at the
   patient level by `patients_per_client`.

One release costs ρ = 2³² / (2hσ²) in zero-concentrated privacy. z is the least for which `rounds`
releases stay within ε, by the Rényi accountant of `dp-accounting`, which the tests check against
Opacus's and the exact Gaussian curve. No gain is claimed from sampling, since the server picks the
sample. BatchNorm's statistics stay as pre-training left them.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fedecg.config import Recipe
from fedecg.errors import InputError
from fedecg.privacy.accounting import epsilon_of, rho_of
from fedecg.privacy.noise import discrete_gaussian
from fedecg.signal.arrays import Floats, Ints

RADIUS = 2**16  # the clipping norm, in steps of the integer grid
_MARGIN = 1 - 1e-6  # more than a norm in float64, and two roundings in float32, can be wrong by
# From here up, a sum of shares is as good as one discrete Gaussian: the paper's τ is under 1e-1000.
_SMALLEST_SIGMA = 16
_LARGEST_MULTIPLIER = 500
_LONGEST_GRADIENT = 1e30  # a longer one's factor would be too small for float32
_LARGEST_TOTAL = 2**35  # masking raises an alarm at twice this, which would tell of the data


@dataclass(frozen=True)
class Mechanism:
    """Clients add shares of noise such that `honest` of them make a release cost at most `rho`."""

    clip: float
    multiplier: float
    honest: int
    delta: float

    @cached_property
    def sigma(self) -> int:
        """One client's noise, in steps of the grid."""
        return max(math.ceil(self.multiplier * RADIUS / math.sqrt(self.honest)), _SMALLEST_SIGMA)

    @property
    def rho(self) -> float:
        """The zCDP cost of one release, of all members together."""
        return RADIUS**2 / (2 * self.honest * self.sigma**2)

    def epsilon(self, releases: int) -> float:
        """Return the ε of so many releases."""
        return epsilon_of(releases * self.rho, self.delta)

    def bound(self, changes: Mapping[str, Floats]) -> dict[str, np.ndarray]:
        """Return one unit's changes as integers whose joint norm is at most `RADIUS`.

        A unit that diverged counts as zeros, since a refusal would tell of its data.
        """
        vectors = {member: change.astype(np.float64) for member, change in changes.items()}
        with np.errstate(all="ignore"):
            norm = math.sqrt(sum(float(vector @ vector) for vector in vectors.values()))
        if not math.isfinite(norm):
            return {member: np.zeros(len(vector), np.int64) for member, vector in vectors.items()}
        factor = _MARGIN * RADIUS / max(norm, self.clip)
        return {member: (vector * factor).astype(np.int64) for member, vector in vectors.items()}

    def bound_gradients(
        self, gradients: Mapping[str, Floats], counts: Ints
    ) -> dict[str, np.ndarray]:
        """Return the sum of steps against some rows of gradients, as integers. It overwrites them.

        A row is one of its patient's `counts`, and gets that part of `RADIUS`, so all of them
        together stay within it. A row counts as zeros if its count is 0, or if it diverged.
        """
        with np.errstate(all="ignore"):
            squares = [np.einsum("ij,ij->i", own, own, dtype=float) for own in gradients.values()]
            norms = np.sqrt(np.sum(squares, axis=0))
            sound = (norms < _LONGEST_GRADIENT) & (counts > 0)
            factors = np.where(sound, -_MARGIN * RADIUS / np.maximum(norms, self.clip) / counts, 0)
        totals = {}
        for member, rows in gradients.items():
            rows[~sound] = 0
            rows *= factors.astype(rows.dtype)[:, None]
            totals[member] = np.trunc(rows, out=rows).sum(axis=0, dtype=float).astype(np.int64)
        return totals

    def release(self, units: Iterable[Mapping[str, Floats]]) -> dict[str, Floats]:
        """Return what a client masks: its units' bounded changes, summed, and its noise."""
        return self._noised(map(self.bound, units))

    def release_gradients(
        self, batches: Iterable[tuple[Mapping[str, Floats], Ints]]
    ) -> dict[str, Floats]:
        """Return the same for batches of gradients. It costs what any release does."""
        return self._noised(self.bound_gradients(*batch) for batch in batches)

    def _noised(self, bounded: Iterable[Mapping[str, np.ndarray]]) -> dict[str, Floats]:
        totals: dict[str, np.ndarray] = {}
        for part in bounded:
            for member, steps in part.items():
                totals[member] = totals.get(member, 0) + steps
        return {
            member: total.clip(-_LARGEST_TOTAL, _LARGEST_TOTAL).astype(np.float64)
            + discrete_gaussian(self.sigma, len(total))
            for member, total in totals.items()
        }

    def longest_mean(self, length: int, clients: int, units: float) -> float:
        """Return a norm that the mean of honest releases does not reach, with `units` in each."""
        return 1.1 * (RADIUS * units + self.sigma * (math.sqrt(length) + 10) / math.sqrt(clients))

    def mean(self, total: Floats, clients: float) -> Floats:
        """Return the mean change, from a sum of releases and the units taken to be in it."""
        return total * (self.clip / RADIUS / clients)


def noise_multiplier(epsilon: float, delta: float, releases: int) -> float:
    """Return the noise in a sum, in clipping norms, with which `releases` stay within budget."""
    rho = rho_of(epsilon, delta)
    if 2 * rho * _LARGEST_MULTIPLIER**2 < releases:
        raise InputError(
            f"epsilon = {epsilon:g} over {releases:,} rounds takes noise of more than "
            f"{_LARGEST_MULTIPLIER} clipping norms. Raise epsilon, or lower rounds."
        )
    return math.sqrt(releases / (2 * rho)) / _MARGIN


def mechanism_of(recipe: Recipe) -> Mechanism | None:
    """Return the recipe's mechanism, if it has a budget. Each client works this out for itself."""
    if recipe.epsilon is None:
        return None
    if recipe.clip is None or recipe.honest_clients is None:
        raise InputError("epsilon needs clip and honest_clients.")
    multiplier = noise_multiplier(recipe.epsilon, recipe.delta, recipe.rounds)
    return Mechanism(recipe.clip, multiplier, recipe.honest_clients, recipe.delta)
