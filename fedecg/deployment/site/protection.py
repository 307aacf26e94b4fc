"""What a site's present settings protect against, and the one step that gets it more."""

from typing import NamedTuple

from fedecg.deployment.site.choices import Choices
from fedecg.deployment.site.home import Home
from fedecg.deployment.terms import Terms
from fedecg.privacy.accounting import epsilon_of
from fedecg.privacy.mechanism import mechanism_of


class Protection(NamedTuple):
    """One sentence each. `next` is empty where there is no further step."""

    now: str
    next: str


def epsilon_alone(terms: Terms) -> float:
    """Return the ε that holds if every peer is invented, and only the site's own noise is real."""
    if not (mechanism := mechanism_of(terms.recipe)):
        return float("inf")
    return epsilon_of(terms.recipe.rounds * mechanism.rho * mechanism.honest, mechanism.delta)


def protection(terms: Terms, choices: Choices, home: Home) -> Protection:
    """Return what to tell the site's operator."""
    epsilon = terms.recipe.epsilon
    if not terms.masked:
        return Protection(
            "Nothing hides this site's updates from the coordinator.",
            "Leave out --allow-plain, and ask the coordinator for a masked run.",
        )
    if not home.pins.exists():
        bound = (
            f": against that one, ε is {epsilon_alone(terms):.3g}, not {epsilon:g}"
            if epsilon
            else ""
        )
        return Protection(
            "This site is hidden from a coordinator that follows the protocol, but not from one "
            f"that invents peers{bound}.",
            pinning_step(home),
        )
    honest = (
        f"{choices.trust_peers} of its pinned peers are honest"
        if choices.trust_peers
        else "its pinned peers are honest (one in ten need not be)"
    )
    if not epsilon:
        exposed = "its group" if terms.group_size > 1 else "it"
        return Protection(
            f"If {honest} and have pinned no invented site, each round hides this site even from "
            f"a coordinator that lies, but comparing rounds can single {exposed} out.",
            "Ask the coordinator to serve with --epsilon, and hold it to that with your own.",
        )
    step = ""
    if not choices.trust_peers:
        step = "Say how many peers you trust with --trust-peers, and the rest may all collude."
    elif not choices.epsilon:
        step = "Pass --epsilon and --budget, to hold all of this site's runs to one budget."
    return Protection(
        f"If {honest}, even a coordinator that lies learns no more about each "
        f"{terms.recipe.privacy_unit} than ε = {epsilon:g} allows.",
        step,
    )


def pinning_step(home: Home) -> str:
    """Return how to pin the roster."""
    return (
        "Compare the roster code with the other sites by another channel, then run: "
        f"fedecg roster {home.path} --accept CODE"
    )
