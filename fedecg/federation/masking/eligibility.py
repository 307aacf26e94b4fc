"""Which strategies can work from a weighted mean alone."""

from flwr.serverapp import strategy as stock
from flwr.serverapp.strategy import Strategy

from fedecg.errors import InputError

_CLIPPED = stock.DifferentialPrivacyClientSideFixedClipping
_BY_MEAN = (stock.FedAvg, stock.FedAvgM, stock.FedAdam, stock.FedYogi, stock.FedAdagrad, _CLIPPED)
_BY_SINGLE_UPDATES: dict[type[Strategy], str] = {
    stock.MultiKrum: "picks updates by their distances from each other",
    stock.Bulyan: "picks updates by their distances from each other",
    stock.FedMedian: "takes the median of the updates",
    stock.FedTrimmedAvg: "drops each value's extremes among the updates",
    stock.QFedAvg: "weighs each update by its own loss and norm",
    stock.FedXgbBagging: "joins the nodes' trees",
    stock.FedXgbCyclic: "passes on one node's trees",
    stock.DifferentialPrivacyServerSideFixedClipping: "clips each update at the server",
    stock.DifferentialPrivacyServerSideAdaptiveClipping: "clips each update at the server",
    stock.DifferentialPrivacyClientSideAdaptiveClipping: "counts the nodes that clipped",
}


def _layers(strategy: Strategy) -> list[Strategy]:
    """Return a strategy and those that it wraps, which Flower's wrappers call `strategy`."""
    inner = getattr(strategy, "strategy", None)
    return [strategy, *(_layers(inner) if isinstance(inner, Strategy) else [])]


def weight_key_of(strategy: Strategy) -> str:
    """Return the metric by which a strategy weighs replies."""
    keys = (getattr(layer, "weighted_by_key", None) for layer in _layers(strategy))
    return next(filter(None, keys), "num-examples")


def require_no_privacy(strategy: Strategy) -> None:
    """Refuse 16-bit lanes under noise that the server adds, which covers only clipped updates."""
    if any(isinstance(layer, _CLIPPED) for layer in _layers(strategy)):
        raise InputError(
            f"{_CLIPPED.__name__} needs each update within its clipping norm, which rounding and "
            "an earlier round's residual could exceed. Leave out lane_bits."
        )


def require_mean_only(strategy: Strategy, *, vouched: bool) -> None:
    """Refuse a strategy that reads single replies, as it would silently become a plain mean."""
    if not isinstance(strategy, Strategy):
        raise InputError(
            f"Masked takes an instance of flwr.serverapp.strategy.Strategy, not {strategy!r}."
        )
    for layer in _layers(strategy):
        name = type(layer).__name__
        reasons = [why for kind, why in _BY_SINGLE_UPDATES.items() if isinstance(layer, kind)]
        if isinstance(layer, _CLIPPED) and layer.accountant is not None:
            reasons.append("checks each node's weight for its accountant")
        if reasons:
            raise InputError(
                f"{name} {reasons[0]}, and under masks the server sees only their weighted mean. "
                "Choose a strategy such as FedAvg or FedAdam, or run it without masks."
            )
        methods = ("aggregate_train", "aggregate_evaluate")
        for method in () if vouched else methods:
            if getattr(type(layer), method) not in [getattr(kind, method) for kind in _BY_MEAN]:
                raise InputError(
                    f"{name} has its own {method}, and under masks every reply that it gets is "
                    "the weighted mean. If that is all it needs, pass mean_only=True."
                )
