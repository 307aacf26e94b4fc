"""A site trains only from what the cohort's one digest covers, and only where that is safe."""

from dataclasses import fields, replace
from itertools import count

import numpy as np
import pytest

from fedecg.config import Recipe
from fedecg.federation.assignment import Assignment, Lesson, hash_of, tabulate
from fedecg.federation.checks import Check
from fedecg.federation.messages import Request, pack_model, unpack_model
from fedecg.secagg import AggregationError
from fedecg.secagg.encoding import fixed_scale
from fedecg.secagg.errors import Guard
from tests.deployment.liar import MEMBER, VICTIM, Liar, remove

OTHER = "ann-v2"
ROUNDS = count(1)
LIES = []


@pytest.fixture(scope="module")
def liars(tmp_path_factory, site_folders):
    found = {}
    for private in (False, True):
        keys = {"models": f"{MEMBER},{OTHER}"} | ({"epsilon": 1000} if private else {})
        found[private] = Liar(tmp_path_factory.mktemp("liar"), site_folders, 3, 500, keys)
        found[private].introduce()
    return found


def trips(check, *, private=False):
    """A lie takes the server and an honest assignment's maker. It returns what to tell the site."""

    def register(lie):
        LIES.append(pytest.param(check, private, lie, id=lie.__name__))
        return lie

    return register


def halved(model):
    weights, shared = unpack_model(model)
    return pack_model(weights / 2, shared)


@trips(Check.TERMS)
def changes_the_recipe(liar, assign):
    return {"task": assign(recipe=liar.terms.recipe.model_copy(update={"seed": 1}))}


@trips(Check.TERMS)
def gave_the_others_other_terms(liar, assign):
    return {"task": assign(terms=liar.terms.model_copy(update={"held_out": 0.5}).model_dump_json())}


@trips(Check.TERMS)
def passes_the_run_off_as_a_simulation(liar, assign):
    return {"task": assign(terms="")}


@trips(Check.ROUND)
def names_a_round_outside_the_run(liar, assign):
    return {"task": assign(round=0), "afresh": True}


@trips(Check.ROW)
def lists_other_members_for_the_site(liar, assign):
    rows = {name: {MEMBER: "", OTHER: "", "more": ""} for name in liar.keys}
    return {"task": assign(table=tabulate(rows))}


@trips(Check.MODELS)
def sends_another_model_than_it_announced(liar, assign):
    return {"task": assign(), "models": liar.models | {MEMBER: halved(liar.models[MEMBER])}}


@trips(Check.MODELS)
def varies_a_member_that_is_not_being_summed(liar, assign):
    return {"task": assign(), "models": liar.models | {OTHER: halved(liar.models[OTHER])}}


@trips(Check.SYNTHETIC)
def sent_the_phones_windows_of_its_own(liar, assign):
    return {"task": assign(synthetic=hash_of(b"crafted"))}


@trips(Check.HISTORY)
def has_the_others_start_from_a_memory(liar, assign):
    return {"task": assign(since={"site-2": "ab", "site-3": "ab"})}


@trips(Check.HISTORY)
def has_only_the_site_add_a_residual(liar, assign):
    rows = {name: {MEMBER: "", OTHER: ""} for name in liar.keys}
    return {"task": assign(table=tabulate(rows, {MEMBER: {VICTIM: "ab"}}))}


@trips(Check.HISTORY)
def leaves_the_others_out_of_the_table(liar, assign):
    return {"task": assign(table=tabulate({VICTIM: {MEMBER: "", OTHER: ""}}))}


@trips(Check.MEMORY)
def names_a_memory_that_the_site_never_made(liar, assign):
    return {"task": assign(since=dict.fromkeys(liar.keys, "ab"))}


@trips(Guard.MODEL)
def gives_the_site_a_table_of_its_own(liar, assign):
    digest = assign(since={"site-2": "ab", "site-3": "ab"}).digest(MEMBER)
    return {"task": assign(), "announced": {"digest": digest}}


@trips(Guard.MODEL)
def renames_the_member_to_get_past_the_ledger(liar, assign):
    return {"task": assign(), "announced": {"member": "renamed"}}


@trips(Check.SCALE, private=True)
def rounds_the_noise_away(liar, assign):
    return {"task": assign(), "announced": {"scale": fixed_scale(20)}}


def tell(liar, lie):
    """Return whether the site trained, and its refusal."""
    number = next(ROUNDS)
    told = lie(liar, lambda **changes: liar.assign(number, **changes))
    task, before = told["task"], liar.trainings()
    if "afresh" in told:  # the ledger would refuse to go back
        liar = Liar(liar.folder / str(number), liar.data, 3, 500, {"models": f"{MEMBER},{OTHER}"})
        liar.introduce()
        task, before = liar.assign(round=task.round), 0
    request = Request(task.round, 0, {}, task, told.get("models", liar.models))
    liar.ask_alone(VICTIM, liar.open(task, **told.get("announced", {})), request)
    return liar.trainings() > before, liar.refusals.pop(VICTIM, None)


@pytest.mark.parametrize(("check", "private", "lie"), LIES)
def test_the_site_refuses_before_it_trains_and_only_for_that_check(
    liars, check, private, lie, monkeypatch
):
    assert tell(liars[private], lie) == (False, check.value)
    remove(check, monkeypatch)
    assert tell(liars[private], lie) == (True, None)


@pytest.mark.parametrize(
    ("check", "private", "changes"),
    [(Check.PLAIN, False, {"masked": False}), (Check.SCORES, True, {"scoring": True})],
)
def test_nothing_leaves_unmasked_or_outside_epsilon(liars, check, private, changes):
    liar = liars[private]
    assert not liar.send(VICTIM, Request(1, 0, {MEMBER: b""}, liar.assign(**changes), liar.models))
    assert liar.refusals.pop(VICTIM) == check.value


def test_every_check_has_a_lie():
    assert {lie.values[0] for lie in LIES} >= set(Check) - {Check.PLAIN, Check.SCORES}


def test_a_site_trains_only_inside_an_exchange(liars):
    liar = liars[False]
    task, before = liar.assign(next(ROUNDS)), liar.trainings()
    opening = liar.open(task).requests()[VICTIM]
    for steps in ({}, {MEMBER: opening}):
        assert not liar.send(VICTIM, Request(task.round, 0, steps, task, liar.models))
    assert liar.trainings() == before


def test_no_field_escapes_the_digest(liars):
    """A new field of a request or a lesson must be shown not to let a server tell sites apart."""
    assert [field.name for field in fields(Lesson)] == ["assignment", "models", "since"]
    checked, for_onlookers = {"steps", "assignment", "models"}, {"round": 77, "step": 77}
    assert {field.name for field in fields(Request)} == checked | for_onlookers.keys()

    liar = liars[False]
    task = liar.assign(next(ROUNDS))
    assert task.model_dump().keys() == Assignment.model_fields.keys()
    assert task.model_dump()["recipe"].keys() == Recipe.model_fields.keys() - {"lane_bits"}
    assert Recipe(lane_bits=16).model_dump().keys() == Recipe.model_fields.keys()
    assert liar.terms.model_dump().keys() == type(liar.terms).model_fields.keys()

    def lie(name, request):
        extra = request.models | {"unlisted": b"1234"}
        return replace(request, models=extra, **for_onlookers) if name == VICTIM else request

    honest = liar.carry(liar.open(task), task).mean
    assert np.array_equal(liar.carry(liar.open(task), task, lie=lie).mean, honest)


def test_a_round_gives_no_second_sum_under_a_shorter_list_of_members(liars):
    liar = liars[False]
    task = liar.assign(next(ROUNDS))
    liar.carry(liar.open(task), task)

    def withhold(name, request):
        return replace(request, models={MEMBER: liar.models[MEMBER]}) if name == VICTIM else request

    with pytest.raises(AggregationError):
        liar.carry(liar.open(task), task, lie=withhold)
    assert liar.refusals.pop(VICTIM) == Check.MODELS.value
    table = tabulate({name: {MEMBER: ""} for name in liar.keys})
    shorter = liar.assign(task.round, models={MEMBER: task.models[MEMBER]}, table=table)
    with pytest.raises(AggregationError):
        liar.carry(liar.open(shorter), shorter)
    assert liar.refusals.pop(VICTIM) == Guard.LINE_UP.value


def test_the_same_round_number_does_not_make_two_pasts_alike(make_liar):
    liar = make_liar(6, keys={"strategy": "fedbn"})
    liar.introduce()
    names, since = sorted(liar.keys), {}
    for cohort in (names[:3], names[3:]):
        liar.models[MEMBER] = halved(liar.models[MEMBER])
        task = liar.assign()
        liar.carry(liar.open(task, cohort), task)
        since |= dict.fromkeys(cohort, task.label_after(MEMBER, ""))
    mixed = [VICTIM, *names[3:]]
    for table, check in ((since, Check.HISTORY), (since | {VICTIM: since[names[3]]}, Check.MEMORY)):
        task = liar.assign(2, table)
        liar.ask_alone(VICTIM, liar.open(task, mixed), Request(2, 0, {}, task, liar.models))
        assert liar.refusals.pop(VICTIM) == check.value


def test_a_table_has_one_row_for_each_client(liars):
    rows = tabulate({VICTIM: {MEMBER: ""}}) + tabulate({VICTIM: {MEMBER: "ab"}})
    with pytest.raises(ValueError, match="two rows"):
        liars[False].assign(table=rows)
    with pytest.raises(ValueError, match="pattern"):
        tabulate({VICTIM: {MEMBER: "/../identity"}})
