"""The protocol's uses of X25519, HKDF-SHA256, AES-256-CTR, AES-GCM and Ed25519, over bytes."""

import hashlib
import struct
from collections.abc import Iterable
from functools import lru_cache

import numpy as np
from cryptography.exceptions import InvalidSignature, InvalidTag
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, CipherContext, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from fedecg.secagg.errors import Refusal

KEY_BYTES = 32
TAG_BYTES = 16
SIGNATURE_BYTES = 64

# A piece of the vector and a piece of key stream stay in the processor's cache together.
_CHUNK_BYTES = 1 << 17
_ZEROS = memoryview(bytes(_CHUNK_BYTES))


def labelled(label: str, *parts: bytes) -> bytes:
    """Return `parts` behind a prefix that keeps each use of a key or a hash apart from the rest."""
    return b"".join((b"fedecg secagg 2 ", label.encode(), b"\0", *parts))


def digest(label: str, *parts: bytes) -> bytes:
    """Return the SHA-256 of the labelled parts."""
    return hashlib.sha256(labelled(label, *parts)).digest()


def derive(secret: bytes, label: str, *parts: bytes, size: int = KEY_BYTES) -> bytes:
    """Return `size` bytes of key from `secret`, for the labelled purpose."""
    return HKDF(SHA256(), size, salt=None, info=labelled(label, *parts)).derive(secret)


def agree(private_key: X25519PrivateKey, public_key: bytes) -> bytes:
    """Return the secret shared with the owner of `public_key`."""
    try:
        return private_key.exchange(X25519PublicKey.from_public_bytes(public_key))
    except ValueError:
        raise Refusal("a public key is of low order, so it would agree no secret") from None


def sign(private_key: bytes, message: bytes) -> bytes:
    """Return the signature of `message`."""
    return Ed25519PrivateKey.from_private_bytes(private_key).sign(message)


@lru_cache(maxsize=1 << 14)
def is_signed(public_key: bytes, signature: bytes, message: bytes) -> bool:
    """Tell whether a signature is good. Clients simulated in one process share the verdict."""
    try:
        Ed25519PublicKey.from_public_bytes(public_key).verify(signature, message)
    except (InvalidSignature, ValueError):
        return False
    return True


def nonce(sender: int, step: int, stage: int = 0) -> bytes:
    """Return the nonce of the one thing that `sender` may seal under a key in a step and stage."""
    return struct.pack("<III", sender, step, stage)


def seal(key: bytes, nonce: bytes, secret: bytes, bound_to: bytes) -> bytes:
    """Return `secret` encrypted, with a tag that covers `bound_to` as well."""
    return AESGCM(key).encrypt(nonce, secret, bound_to)


def unseal(key: bytes, nonce: bytes, box: bytes, bound_to: bytes | memoryview) -> bytes | None:
    """Return what `seal` was given, or None if any argument is not the same."""
    try:
        return AESGCM(key).decrypt(nonce, box, bound_to)
    except InvalidTag:
        return None


def tag(key: bytes, nonce: bytes, parts: Iterable[bytes | memoryview]) -> bytes:
    """Return what sealing nothing, bound to the joined `parts`, would give, with no copy."""
    cipher = Cipher(algorithms.AES(key), modes.GCM(nonce)).encryptor()
    for part in parts:
        cipher.authenticate_additional_data(part)
    cipher.finalize()
    return cipher.tag


def key_stream(key: bytes) -> CipherContext:
    """Return a cipher that turns zeros into the pseudorandom stream of `key`."""
    return Cipher(algorithms.AES(key), modes.CTR(bytes(16))).encryptor()


def apply_masks(arrays: Iterable[np.ndarray], masks: Iterable[tuple[bytes, bool]]) -> None:
    """Add (True) or subtract (False) each key's stream, in place, running on through `arrays`."""
    streams = [(key_stream(key), np.add if add else np.subtract) for key, add in masks]
    buffer = bytearray(_CHUNK_BYTES + 16)
    for array in arrays:
        lanes = _CHUNK_BYTES // array.itemsize
        for start in range(0, array.size, lanes):
            chunk = array[start : start + lanes]
            zeros = _ZEROS[: chunk.nbytes]
            mask = np.frombuffer(buffer, array.dtype, chunk.size)
            for stream, combine in streams:
                stream.update_into(zeros, buffer)
                combine(chunk, mask, out=chunk)
