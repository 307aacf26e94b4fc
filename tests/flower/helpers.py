import numpy as np
from flwr.serverapp import ServerApp

from fedecg.flower import masking_mod, run_locally
from tests.flower.app import failing, initial, make_client

MASKING, PLAIN = make_client(failing, masking_mod), make_client(failing)


def serve(main, client=MASKING, nodes=4):
    """Return what `main` makes of a grid of these nodes."""
    server, results = ServerApp(), []
    server.main()(lambda grid, _: results.append(main(grid)))
    run_locally(server, client, nodes)
    return results[0]


def federate(strategy, client=MASKING, nodes=4, rounds=1, arrays=None):
    return serve(lambda grid: strategy.start(grid, arrays or initial(), rounds), client, nodes)


def arrays_of(result):
    return {name: array.numpy() for name, array in result.arrays.items()}


def assert_same_arrays(ours, theirs):
    assert list(ours) == list(theirs) != []
    for name, values in theirs.items():
        assert (ours[name].dtype, ours[name].shape) == (values.dtype, values.shape), name
        # Flower adds up float16 in float16, and an optimiser magnifies rounding a hundredfold.
        within = 0.02 if name == "half" else 2e-4
        np.testing.assert_allclose(ours[name], values, atol=within, err_msg=name)


def assert_same_result(ours, theirs):
    assert_same_arrays(arrays_of(ours), arrays_of(theirs))
    for kind in ("train_metrics_clientapp", "evaluate_metrics_clientapp"):
        assert getattr(ours, kind).keys() == getattr(theirs, kind).keys()
        for number, metrics in getattr(theirs, kind).items():
            found = getattr(ours, kind)[number]
            assert found.keys() == metrics.keys()
            for name in metrics:
                np.testing.assert_allclose(found[name], metrics[name], rtol=1e-5, err_msg=name)
