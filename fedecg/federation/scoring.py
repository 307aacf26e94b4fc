"""The server's masked sum of what sites find on held-out data; `run.scores.site_sums` says what."""

from collections.abc import Mapping, Sequence

import numpy as np

from fedecg.federation.assignment import Assignment, hash_of, tabulate
from fedecg.federation.dialogue import Dialogue, RoundReport
from fedecg.federation.fleet import Fleet, Node, Regroup
from fedecg.federation.messages import SCORES, pack_model
from fedecg.secagg.encoding import fixed_scale
from fedecg.signal.arrays import Floats
from fedecg.strategies.fedavg import NOTHING


def sum_scores(
    fleet: Fleet,
    nodes: Sequence[Node],
    assignment: Assignment,
    vectors: Mapping[str, Floats],
    report: RoundReport,
    length: int,
    start: Mapping[str, Floats] = {},
) -> tuple[np.ndarray, list[str]]:
    """Return the sites' mean or, in the last round, their total, and the sites in the sum.

    `start` is the model before round 1. It travels beside the current one, under the same digest.
    """
    models = {m: pack_model(vector, start.get(m, NOTHING)) for m, vector in vectors.items()}
    cohort, hashes = fleet.summable(nodes), {m: hash_of(model) for m, model in models.items()}
    table = tabulate({node.name: dict.fromkeys(models, "") for node in cohort})
    assignment = assignment.model_copy(
        update={"terms": fleet.terms, "models": hashes, "table": table}
    )
    scale = fixed_scale(0) if assignment.last else None  # whole numbers need no search for one
    exchange = fleet.open_exchange(assignment, SCORES, cohort, length, scale)
    Dialogue(fleet, cohort, assignment, [(SCORES, exchange)], models, report).finish()
    try:
        result = exchange.result()
    except Regroup as regroup:
        rest = [node for node in cohort if node.name not in regroup.leaving]
        return sum_scores(fleet, rest, assignment, vectors, report, length, start)
    return np.rint(result.total).astype(int) if assignment.last else result.mean, result.included
