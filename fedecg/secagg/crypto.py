"""The protocol's uses of X25519, HKDF-SHA256, AES-256-CTR, AES-GCM and Ed25519, over bytes."""

import hashlib
import struct
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, CipherContext, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from nacl.exceptions import BadSignatureError
from nacl.signing import VerifyKey

from fedecg.secagg.errors import Refusal

KEY_BYTES = 32
TAG_BYTES = 16
SIGNATURE_BYTES = 64

# A piece of the vector and a piece of key stream stay in the processor's cache together.
_CHUNK_BYTES = 1 << 18
_LINE_BYTES = 64
_ZEROS = memoryview(bytes(_CHUNK_BYTES))
_FROM_ZERO = modes.CTR(bytes(16))
# With a zero nonce, GCM encrypts with the same stream from its third block on. OpenSSL has vector
# code for GCM and none for CTR, which makes it twice as fast. Its tag is never computed.
_FROM_THIRD_BLOCK = modes.GCM(bytes(12))
_SHORT_BYTES = 1 << 16  # up to here, a second cipher costs more than it saves
_SHA256 = SHA256()


def labelled(label: str, *parts: bytes) -> bytes:
    """Return `parts` behind a prefix that keeps each use of a key or a hash apart from the rest."""
    return b"fedecg secagg 2 %b\0%b" % (label.encode(), b"".join(parts))


def digest(label: str, *parts: bytes) -> bytes:
    """Return the SHA-256 of the labelled parts."""
    return hashlib.sha256(labelled(label, *parts)).digest()


def derive(secret: bytes, label: str, *parts: bytes, size: int = KEY_BYTES) -> bytes:
    """Return `size` bytes of key from `secret`, for the labelled purpose."""
    return HKDF(_SHA256, size, None, labelled(label, *parts)).derive(secret)


def agree(private_key: X25519PrivateKey, public_key: bytes) -> bytes:
    """Return the secret shared with the owner of `public_key`."""
    try:
        return private_key.exchange(X25519PublicKey.from_public_bytes(public_key))
    except ValueError:
        raise Refusal("a public key is of low order, so it would agree no secret") from None


@lru_cache(maxsize=1 << 14)
def is_signed(public_key: bytes, signature: bytes, message: bytes) -> bool:
    """Tell whether a signature is good. Clients simulated in one process share the verdict."""
    try:
        VerifyKey(public_key).verify(message, signature)
    except (BadSignatureError, ValueError):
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


def tag(key: bytes, nonce: bytes, parts: Sequence[bytes | memoryview]) -> bytes:
    """Return what sealing nothing, bound to the joined `parts`, gives. Long ones are not copied."""
    if sum(map(len, parts)) <= _SHORT_BYTES:
        return seal(key, nonce, b"", b"".join(parts))
    cipher = Cipher(algorithms.AES(key), modes.GCM(nonce)).encryptor()
    for part in parts:
        cipher.authenticate_additional_data(part)
    cipher.finalize()
    return cipher.tag


def key_stream(key: bytes) -> CipherContext:
    """Return a cipher that turns zeros into the pseudorandom stream of `key`."""
    return Cipher(algorithms.AES(key), _FROM_ZERO).encryptor()


def aligned(size: int, dtype: str) -> np.ndarray:
    """Return an unfilled array that starts on a cache line, where adding is twice as fast."""
    size *= np.dtype(dtype).itemsize
    room = np.empty(size + _LINE_BYTES, np.uint8)
    start = -room.__array_interface__["data"][0] % _LINE_BYTES
    return room[start : start + size].view(dtype)


def apply_masks(arrays: Sequence[np.ndarray], masks: Sequence[tuple[bytes, bool]]) -> None:
    """Add (True) or subtract (False) each key's stream, in place, running on through `arrays`.

    The first is a short header, of 32 bytes or more.
    """
    header, *rest = arrays
    is_long = sum(array.nbytes for array in rest) > _SHORT_BYTES
    heads, streams, zeros = [], [], _ZEROS[: header.nbytes]
    for key, add in masks:
        aes = algorithms.AES(key)
        stream = Cipher(aes, _FROM_ZERO).encryptor()
        heads.append(stream.update(zeros))
        if is_long:
            stream = Cipher(aes, _FROM_THIRD_BLOCK).encryptor()
            stream.update(zeros[32:])
        streams.append((stream.update_into, np.add if add else np.subtract))
    signs = np.array([1 if add else -1 for _, add in masks]).astype(header.dtype)
    header += signs @ np.frombuffer(b"".join(heads), header.dtype).reshape(-1, header.size)
    buffer = aligned(_CHUNK_BYTES + 16, "u1").data
    for array in rest:
        lanes = _CHUNK_BYTES // array.itemsize
        for start in range(0, array.size, lanes):
            chunk = array[start : start + lanes]
            zeros = _ZEROS[: chunk.nbytes]
            mask = np.frombuffer(buffer, array.dtype, chunk.size)
            for draw, combine in streams:
                draw(zeros, buffer)
                combine(chunk, mask, chunk)
