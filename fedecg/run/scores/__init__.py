"""What a model said of the test set, and the scores that follow from it."""

from fedecg.run.scores.types import Headline, Result, RoundLine, RoundScores, Scores

__all__ = ["Headline", "Result", "RoundLine", "RoundScores", "Scores"]
