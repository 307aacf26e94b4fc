from safetensors.numpy import load_file
from torch import nn


class Small(nn.Module):
    def __init__(self, classes):
        super().__init__()
        self.body = nn.Sequential(nn.Conv1d(1, 8, 32, 8), nn.ReLU(), nn.AdaptiveAvgPool1d(1))
        self.head = nn.Linear(8, classes)

    def forward(self, signals):
        return self.head(self.body(signals).flatten(1))


def weights_of(run):
    """Return the weights of a run's only member."""
    stored = load_file(run.folder / "model.safetensors")
    return {key.rpartition("/")[2]: values for key, values in stored.items()}


def same_model(one, other):
    first, second = weights_of(one), weights_of(other)
    return all((first[key] == second[key]).all() for key in first)
