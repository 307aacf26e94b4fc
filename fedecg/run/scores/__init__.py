"""What a model said of the test set, and the scores that follow from it."""
