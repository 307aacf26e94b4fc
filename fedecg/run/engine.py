"""The ServerApp: rounds of training and scoring, with a checkpoint after each."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, Context
from flwr.serverapp import Grid, ServerApp

from fedecg.progress import Progress
from fedecg.run.checkpoint import Checkpoint
from fedecg.signal.arrays import Floats

if TYPE_CHECKING:  # a node that loads the app's bundle should not load SciPy
    from fedecg.federation.network import RoundReport
    from fedecg.federation.strategy import SecureAggregation


@dataclass(frozen=True)
class Job:
    """A run for the server to carry on from `checkpoint`, which it updates and hands to `save`.

    `evaluate` returns the scores of a round's line; early stopping reads only their `validation`.
    A round in which no member was summed is tried up to `attempts` times. `finish` runs last.
    """

    strategy: "SecureAggregation"
    checkpoint: Checkpoint
    evaluate: Callable[[Mapping[str, Floats]], dict[str, Any]]
    save: Callable[[Checkpoint], None]
    progress: Progress
    attempts: int = 1
    finish: Callable[[], None] = lambda: None


def build_server_app(job_of: Callable[[Grid, Context], Job]) -> ServerApp:
    """Return the app that runs the job which `job_of` prepares."""
    app = ServerApp()

    @app.main()
    def main(grid: Grid, context: Context) -> None:
        job = job_of(grid, context)
        _run_rounds(grid, job)
        job.finish()

    return app


def _run_rounds(grid: Grid, job: Job) -> None:
    """Do what `Strategy.start` does, which cannot resume."""
    strategy, state, settings = job.strategy, job.checkpoint, job.strategy.settings
    _restore(strategy, state)
    strategy.on_release = partial(_record_release, job)
    job.progress.advance("Training", len(state.lines), settings.rounds)
    while len(state.lines) < settings.rounds and not _stalled(state, settings.patience):
        if strategy.budget_spent:
            job.progress.warn(
                f"Stopping after {len(state.lines)} of {settings.rounds} rounds: those that were "
                "interrupted or repeated have spent the rest of the privacy budget."
            )
            break
        number = len(state.lines) + 1
        started = _train(grid, job, number)
        training_s = time.perf_counter() - started

        line = {"round": number, **job.evaluate(state.weights), **_summarise(strategy.report)}
        if strategy.mechanism:
            line["epsilon"] = strategy.mechanism.epsilon(strategy.releases)
        line["training_seconds"] = round(training_s, 3)
        line["seconds"] = round(time.perf_counter() - started, 3)
        state.lines.append(line)
        if settings.patience and _improved(state):
            state.kept, state.kept_round = dict(state.weights), number
        _capture(strategy, state)
        job.save(state)

        job.progress.finish_round(line, settings.rounds)
        job.progress.advance("Training", number, settings.rounds)


def _record_release(job: Job) -> None:
    """Count a release on disk before it exists, so that a crash cannot give the budget back."""
    job.checkpoint.releases = job.strategy.releases
    job.save(job.checkpoint)


def _train(grid: Grid, job: Job, number: int) -> float:
    """Move the checkpoint's weights on by a round, and return when its last attempt began."""
    strategy, state = job.strategy, job.checkpoint
    arrays = ArrayRecord({member: Array(vector) for member, vector in state.weights.items()})
    for attempt in range(1, job.attempts + 1):
        messages = strategy.configure_train(number, arrays, ConfigRecord(), grid)
        started = time.perf_counter()  # after any wait for clients
        trained, _ = strategy.aggregate_train(number, strategy.send(messages))
        for client, reason in sorted(strategy.report.refusals.items()):
            job.progress.warn(f"{client} was left out of a round: {reason}.")
        if strategy.report.included or attempt == job.attempts or strategy.budget_spent:
            break
        reason = next(iter(strategy.report.abandoned.values()))
        job.progress.say(f"Round {number} starts again: {reason}.", "yellow")
    state.weights = {member: array.numpy() for member, array in (trained or arrays).items()}
    return started


def _summarise(report: "RoundReport") -> dict[str, Any]:
    return {
        "clients": len({name for names in report.included.values() for name in names}),
        "cohorts": {member: len(names) for member, names in report.included.items()},
        "loss": float(np.mean(list(report.losses.values()))) if report.losses else None,
        "abandoned": report.abandoned,
        "bytes": report.bytes_up + report.bytes_down,
        "bytes_up": report.bytes_up,
    }


def _improved(state: Checkpoint) -> bool:
    scores = [line["validation"]["macro_f1"] for line in state.lines]
    return not state.kept_round or scores[-1] > scores[state.kept_round - 1]


def _stalled(state: Checkpoint, patience: int) -> bool:
    return patience > 0 and len(state.lines) - state.kept_round >= patience


def _restore(strategy: "SecureAggregation", state: Checkpoint) -> None:
    strategy.scales |= state.scales
    strategy.since |= state.since
    strategy.sampling.groups, strategy.releases = state.groups, state.releases
    for key, values in state.rule_states.items():
        name, _, member = key.partition("/")
        strategy.rules[member].state[name] = values


def _capture(strategy: "SecureAggregation", state: Checkpoint) -> None:
    state.scales, state.since = strategy.scales, strategy.since
    state.rule_states = {
        f"{name}/{member}": values
        for member, rule in strategy.rules.items()
        for name, values in rule.state.items()
    }
