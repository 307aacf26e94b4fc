"""Rounds of training and scoring, each of which leaves a checkpoint to go on from."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fedecg.config import Settings
from fedecg.errors import InputError, suggest
from fedecg.federation.fleet import Fleet
from fedecg.federation.memories import label_of
from fedecg.federation.screening import Screen
from fedecg.federation.strategy import SecureAggregation
from fedecg.models.layout import Layout
from fedecg.progress import Progress
from fedecg.run.callbacks import Callback, Round
from fedecg.run.checkpoint import Checkpoint
from fedecg.run.folder import RunFolder
from fedecg.run.rewind import keep_round, keep_start
from fedecg.run.scores.types import Headline, RoundLine
from fedecg.run.scoring import Examiner
from fedecg.strategies.fedavg import NOTHING, ClientRound


@dataclass
class Rounds:
    """It carries `state` on to the end of the run. Without a `folder`, nothing is stored."""

    settings: Settings
    layouts: Mapping[str, Layout]
    state: Checkpoint
    progress: Progress
    folder: RunFolder | None = None
    screen: Screen | None = None

    def play(
        self, fleet: Fleet, examiner: Examiner | None = None, callbacks: Sequence[Callback] = ()
    ) -> None:
        """Play the rounds that are left, and refuse a run in which no member moved."""
        settings, state, progress = self.settings, self.state, self.progress
        strategy = SecureAggregation(
            settings, settings.the_task.classes, self.layouts, fleet, self.screen
        )
        self._strategy, strategy.on_commitment = strategy, self._record_commitment
        self._examiner = examiner or Examiner()
        self._restore()
        round = self._as_round(state.lines)
        round.stopped = bool(state.lines and state.lines[-1].get("stopped"))
        for callback in callbacks:
            callback.on_start(round)
        progress.advance("Training", len(state.lines), settings.rounds)
        while len(state.lines) < settings.rounds and not (round.stopped or self.halted):
            if strategy.budget_spent:
                progress.warn(
                    f"Stopping after {len(state.lines)} of {settings.rounds} rounds: those that "
                    "were interrupted or repeated have spent the rest of the privacy budget."
                )
                break
            start = state.weights
            round = self._as_round([*state.lines, self._play_one(self._examiner)])
            if self.folder and round.number == 1:
                keep_start(self.folder, Checkpoint(state.fingerprint, start))
            try:
                for callback in callbacks:
                    callback.on_round(round)
            finally:  # a callback's fault should not cost the round
                self._record(round)
            progress.finish_round(round.line, settings.rounds, settings.the_task.multilabel)
            progress.advance("Training", round.number, settings.rounds)
        if not self.halted:
            self._require_something_trained()

    @property
    def halted(self) -> bool:
        """Whether the server refused round after round, and found no group to leave out."""
        return bool(self.screen and self.screen.exhausted)

    def _as_round(self, history: Sequence[RoundLine]) -> Round:
        included = self._strategy.report.included.values()
        return Round(
            settings=self.settings,
            folder=self.folder.path if self.folder else Path(),
            history=list(history),
            clients=sorted({name for names in included for name in names}),
            kept=self.state.kept_round,
            _vectors=self.state.weights,
            _layouts=self.layouts,
            _score=self._score_client,
        )

    def _score_client(self, name: str, personal: bool) -> Headline:
        strategy, vectors = self._strategy, dict(self.state.weights)
        if not (sites := strategy.fleet.simulated):
            raise InputError("asks for a client's scores, which a real site keeps to itself.")
        if name not in sites:
            raise InputError(f"asks for the scores of '{name}'. {suggest(str(name), sites)}")
        site, recipe, number = sites[name], self.settings.recipe(), len(self.state.lines) + 1
        for member in site.members if personal else ():
            client = ClientRound(
                *(name, number, member, recipe, self.layouts[member], len(site.held)),
                *(vectors[member], strategy.halves[member].share(), NOTHING, recipe.local_steps),
            )
            vectors[member] = site.next_start(client, label_of(strategy.since[member], name))
        return self._examiner.score_client(name, vectors)

    def _play_one(self, examiner: Examiner) -> RoundLine:
        strategy, state, number = self._strategy, self.state, len(self.state.lines) + 1
        for attempts_left in reversed(range(strategy.fleet.attempts)):
            weights, report = strategy.play(number, state.weights), strategy.report
            for client, reason in sorted(report.refusals.items()):
                self.progress.warn(f"{client} was left out of a round: {reason}.")
            if report.afresh:
                self.progress.warn(
                    "Sites with different pasts could be told apart in a sum, so the strategy "
                    "forgets what they remember whenever one has joined late or missed a round."
                )
            if report.included or report.refused or not attempts_left or strategy.budget_spent:
                break
            reason = next(iter(report.abandoned.values()))
            self.progress.say(f"Round {number} starts again: {reason}.", "yellow")
        state.weights, training_s = weights, time.perf_counter() - strategy.began
        line: RoundLine = {
            "round": number,
            **examiner.score_round(number, weights, report),
            "clients": len({name for names in report.included.values() for name in names}),
            "cohorts": {member: len(names) for member, names in report.included.items()},
            "loss": float(np.mean(list(report.losses.values()))) if report.losses else None,
            "abandoned": report.abandoned,
            "bytes": report.bytes_up + report.bytes_down,
            "bytes_up": report.bytes_up,
            "training_seconds": round(training_s, 3),
            "seconds": round(time.perf_counter() - strategy.began, 3),
        }
        if report.refused:
            line["refused"] = True
        if report.left_out:
            line["left_out"] = report.left_out
            self.progress.warn(
                f"The refused rounds came from among {', '.join(report.left_out)}, who are left "
                "out from now on. Which of them is at fault, the server cannot tell."
            )
        if strategy.mechanism:
            line["epsilon"] = strategy.mechanism.epsilon(strategy.releases)
        return line

    def _restore(self) -> None:
        strategy, state = self._strategy, self.state
        strategy.scales |= state.scales
        strategy.since |= state.since
        strategy.residuals |= state.residuals
        strategy.sampling.groups, strategy.releases = state.groups, state.releases
        keys = [key.partition("/") for key in state.rule_states]
        for member, half in strategy.halves.items():
            if own := {n: state.rule_states[f"{n}/{m}"] for n, _, m in keys if m == member}:
                half.restore(own)

    def _record(self, round: Round) -> None:
        strategy, state = self._strategy, self.state
        if round.stopped:
            round.line["stopped"] = True
        if round.kept == round.number:
            state.kept, state.kept_round = dict(state.weights), round.number
        state.lines.append(round.line)
        state.scales, state.since = strategy.scales, strategy.since
        state.residuals = strategy.residuals
        state.rule_states = {
            f"{name}/{member}": values
            for member, half in strategy.halves.items()
            for name, values in half.state.items()
        }
        self._save()
        if self.folder:
            keep_round(self.folder, round.number, self.settings.rounds)

    def _record_commitment(self) -> None:
        """Put a release or a new group on disk before it exists, so that no crash undoes it."""
        self.state.releases = self._strategy.releases
        self._save()

    def _save(self) -> None:
        if self.folder:
            self.folder.save_round(self.state)

    def _require_something_trained(self) -> None:
        state = self.state
        if not state.lines:
            cause = "The privacy budget was spent" if state.releases else "The run was stopped"
            raise InputError(
                f"{cause} before any round finished, so there is no model. "
                "Start again with another --out."
            )
        untrained = [member for member in state.weights if not state.since.get(member)]
        if len(untrained) == len(state.weights):
            reason = state.lines[-1]["abandoned"][untrained[0]]
            raise InputError(
                f"Every round was abandoned, so there is no model. The last reason: {reason}. "
                "Lower --dropout or learning_rate, or use more clients, with another --out."
            )
        for member in untrained:
            self.progress.warn(f"Every round of {member} was abandoned, so it is as it began.")
