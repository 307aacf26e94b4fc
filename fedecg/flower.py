"""Secure aggregation for any Flower app on the Message API.

It imports neither torch nor anything about ECG. Importing it sets the variables that turn off
Flower's telemetry, update check and installing of an app's dependencies. Flower reads the first as
it is imported, so set `FLWR_TELEMETRY_ENABLED=0` yourself to be sure.
"""

from fedecg.federation.masking.keys import public_key
from fedecg.federation.masking.mod import masking_mod
from fedecg.federation.masking.runner import run_locally
from fedecg.federation.masking.strategy import Masked

__all__ = ["Masked", "masking_mod", "public_key", "run_locally"]
