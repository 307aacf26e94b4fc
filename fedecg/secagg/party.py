"""What a client brings to an exchange: who it is, and its update."""

import os
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from nacl.signing import SigningKey

from fedecg.secagg.crypto import KEY_BYTES


@dataclass(frozen=True)
class Identity:
    """A client's name on the roster, and its lasting Ed25519 key."""

    name: str
    private_key: bytes = field(repr=False)

    @classmethod
    def generate(cls, name: str) -> "Identity":
        """Return a new identity."""
        return cls(name, os.urandom(KEY_BYTES))

    @cached_property
    def public_key(self) -> bytes:
        """The key that the roster pins."""
        return bytes(self._signer.verify_key)

    def sign(self, message: bytes) -> bytes:
        """Return the signature of `message`."""
        return self._signer.sign(message).signature

    @cached_property
    def _signer(self) -> SigningKey:
        return SigningKey(self.private_key)


@dataclass(frozen=True)
class Update:
    """A client's vector and weight, and its own hash of the model and settings it trained from."""

    values: np.ndarray
    weight: float
    digest: bytes
    held: bool = False
    """True if the caller passes this again at every later step, so the state need not copy it."""
