"""A site's own account of the privacy that it has spent, which may span several runs.

A site never makes more than `rounds` releases in a run. Runs with no differential privacy are not
in the account. One at the client level counts four times its ρ against a budget for each patient.
"""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from filelock import FileLock
from pydantic import BaseModel, Field

from fedecg.deployment.records import Record
from fedecg.deployment.site.choices import Choices
from fedecg.errors import InputError
from fedecg.privacy.accounting import epsilon_of
from fedecg.secagg.errors import Refusal

if TYPE_CHECKING:
    from fedecg.deployment.terms import Terms


class _Spent(BaseModel):
    unit: Literal["client", "patient"]
    releases: int = Field(default=0, ge=0)
    rho: float = Field(default=0.0, ge=0)


class _Account(Record):
    runs: dict[str, _Spent] = Field(default_factory=dict)


class Budget:
    """It holds each run to the ε that the run announced, and all runs to the site's own."""

    def __init__(self, path: Path, choices: Choices) -> None:
        self._path, self._choices = path, choices

    def check(self, terms: "Terms") -> None:
        """Refuse a run that the site could not afford to finish."""
        if terms.recipe.epsilon is not None:
            account = self._read()
            done = account.runs[terms.run].releases if terms.run in account.runs else 0
            self._add(account, terms, max(terms.recipe.rounds - done, 0))

    def charge(self, terms: "Terms", *, pinned: bool = True) -> None:
        """Put one release on disk before it is made, or refuse it.

        Peers that are not `pinned` may be invented, so only the site's own share of noise counts.
        """
        try:
            with FileLock(f"{self._path}.lock"):
                account = self._read()
                self._add(account, terms, 1, pinned)
                account.save(self._path)
        except OSError as error:
            raise InputError(f"{self._path}: cannot be written: {error.strerror}.") from None

    def _read(self) -> _Account:
        return _Account.load(self._path) if self._path.exists() else _Account()

    def _add(self, account: _Account, terms: "Terms", releases: int, pinned: bool = True) -> None:
        from fedecg.privacy.mechanism import mechanism_of

        recipe, choices = terms.recipe, self._choices
        try:
            mechanism = mechanism_of(recipe)
        except InputError as error:
            raise Refusal(f"the run's privacy settings are unsound: {error}".rstrip(".")) from None
        own = account.runs.setdefault(terms.run, _Spent(unit=recipe.privacy_unit))
        if not mechanism or own.unit != recipe.privacy_unit:
            raise Refusal("the run's privacy settings have changed since the site joined it")
        cost = mechanism.rho * (1 if pinned else mechanism.honest)
        own.releases, own.rho = own.releases + releases, own.rho + releases * cost
        if own.releases > recipe.rounds:
            raise Refusal("it has spent the run's privacy budget")
        if choices.epsilon is None:
            return
        rho = sum(_cost(spent, choices.privacy_unit) for spent in account.runs.values())
        if (epsilon := epsilon_of(rho, choices.delta)) > choices.epsilon:
            raise Refusal(
                f"the run would bring the site's ε for each {choices.privacy_unit} to "
                f"{epsilon:.3g}. The site can accept that with --epsilon"
            )


def _cost(spent: _Spent, unit: str) -> float:
    """One patient can turn a client's clipped update around, which is twice its length."""
    if spent.unit == unit:
        return spent.rho
    return 4 * spent.rho if unit == "patient" else math.inf
