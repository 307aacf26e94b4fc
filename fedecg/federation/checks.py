"""What a client checks before it touches its data. `secagg.errors.Guard` has the masking's own."""

from enum import Enum


class Check(Enum):
    """Every check on an assignment, with what its failure means."""

    PLAIN = "it sends masked updates only"
    SCORES = "it sends no scores under differential privacy"
    TERMS = "the assignment departs from the settings that this client accepted"
    ROUND = "the run has no such round"
    ROW = "the table does not give this client the members that it trains"
    MODELS = "the models received are not those that the assignment names"
    SYNTHETIC = "the synthetic windows that phones train on are not the ones that this client has"
    HISTORY = "this client would start from another memory than those that it must hide among"
    MEMORY = "this client does not have the memory that the table names"
    SCALE = "the scale is not the one that differential privacy needs"
