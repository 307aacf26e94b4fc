"""The server's masked sum of the scores that sites find on their held-out data.

A confusion matrix's rows add up to a site's class counts, which never change. Two sums of them, one
without some site, would give its counts away. So matrices are summed once, in the last round. In
other rounds the sum is of each site's own accuracy and macro-F1, weighted by its windows.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from fedecg.federation.assignment import Assignment, hash_of, tabulate
from fedecg.federation.dialogue import Dialogue, RoundReport
from fedecg.federation.fleet import Fleet, Node, Regroup
from fedecg.federation.messages import SCORES, pack_model
from fedecg.secagg import AggregationError
from fedecg.signal.arrays import Floats
from fedecg.strategies.fedavg import NOTHING


def sum_scores(
    fleet: Fleet,
    nodes: Sequence[Node],
    assignment: Assignment,
    vectors: Mapping[str, Floats],
    report: RoundReport,
) -> tuple[np.ndarray, list[str]]:
    """Return a row for the ensemble and one for each member, and the sites in the sum."""
    models = {member: pack_model(vector, NOTHING) for member, vector in vectors.items()}
    row = (len(assignment.classes),) * 2 if assignment.last else (2,)
    cohort, hashes = fleet.summable(nodes), {m: hash_of(model) for m, model in models.items()}
    table = tabulate({node.name: dict.fromkeys(models, "") for node in cohort})
    assignment = assignment.model_copy(
        update={"terms": fleet.terms, "models": hashes, "table": table}
    )
    length = (1 + len(models)) * int(np.prod(row))
    exchange = fleet.open_exchange(assignment, SCORES, cohort, length, None)
    Dialogue(fleet, cohort, assignment, [(SCORES, exchange)], models, report).finish()
    try:
        result = exchange.result()
    except Regroup as regroup:
        rest = [node for node in cohort if node.name not in regroup.leaving]
        return sum_scores(fleet, rest, assignment, vectors, report)
    if not assignment.last:
        return result.mean.reshape(-1, *row).clip(0, 1), result.included
    confusions = np.rint(result.total).astype(int).reshape(-1, *row)
    if confusions.min() < 0 or not confusions.any(axis=(1, 2)).all():
        raise AggregationError("some site sent counts that cannot be true")
    return confusions, result.included
