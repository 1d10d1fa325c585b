"""Ed25519, from libsodium. A worker's signing key is derived from its CURVE secret key."""

from blake3 import blake3
from nacl.exceptions import CryptoError
from nacl.signing import SigningKey, VerifyKey

KEY_BYTES, SIGNATURE_BYTES = 32, 64
_DERIVATION = "bgc-async 2026-12 Ed25519 seed from a CURVE secret key"


class Signer:
    def __init__(self, curve_secret: str) -> None:
        seed = blake3(curve_secret.encode(), derive_key_context=_DERIVATION).digest()
        self._key = SigningKey(seed)
        self.public = bytes(self._key.verify_key)

    def sign(self, message: bytes) -> bytes:
        return self._key.sign(message).signature


def is_signed(public: bytes, message: bytes, signature: bytes) -> bool:
    try:
        VerifyKey(public).verify(message, signature)
    except (CryptoError, ValueError):
        return False
    return True
