"""Between (ε, δ) and ρ of zero-concentrated privacy, which simply adds up over releases.

Swapping one unit's data for other data costs four times the ρ of adding or removing it. A person
with k names, or at k sites, costs k² times. A site among peers that the coordinator invented spends
`honest_clients` times, and that is what its account records until it pins.
"""

from functools import lru_cache

import numpy as np

_ORDERS = (1 + np.geomspace(0.01, 2000, 200)).tolist()


def epsilon_of(rho: float, delta: float) -> float:
    """Return the ε that ρ-zCDP implies at `delta`. No gain from sampling is claimed."""
    if rho in (0, np.inf):
        return float(rho)
    import dp_accounting  # it loads SciPy, which masking steps go without

    accountant = dp_accounting.rdp.RdpAccountant(_ORDERS)
    return float(accountant.compose(dp_accounting.ZCDpEvent(rho)).get_epsilon(delta))


@lru_cache(maxsize=64)
def rho_of(epsilon: float, delta: float) -> float:
    """Return the largest ρ, to a part in a million, whose ε is within `epsilon`."""
    low, high = 0.0, 2 * epsilon + 1
    while high - low > 1e-6 * high:
        middle = (low + high) / 2
        low, high = (middle, high) if epsilon_of(middle, delta) <= epsilon else (low, middle)
    return low
