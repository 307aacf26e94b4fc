"""Secure aggregation for any Flower app on the Message API. See docs/flower.md."""

from fedecg.federation.masking.keys import public_key
from fedecg.federation.masking.mod import masking_mod
from fedecg.federation.masking.runner import run_locally
from fedecg.federation.masking.strategy import Masked

__all__ = ["Masked", "masking_mod", "public_key", "run_locally"]
