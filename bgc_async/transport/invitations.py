"""An invitation: one word that lets one machine enrol a key of its own in a run.

Its secret is a CURVE secret key, with which the guest connects once. The main node is told only the
public half, so nothing that it stores can be used to join, and it never sees the guest's secret.
"""

import base64
import binascii
import re
import struct
from dataclasses import dataclass, field

import zmq
from blake3 import blake3
from zmq.utils import z85

from ..errors import InputError
from .identity import Login, check_endpoint

VARIABLE = "BGC_INVITATION"
ASK_AGAIN = "Ask the run's owner for a new line from `bgc invite`."
_FORMAT, _CHECK_BYTES = 1, 6
_HEAD = struct.Struct(">32s32sQ")
"""The main node's key, the secret and the expiry. The address and a checksum follow."""


@dataclass(frozen=True)
class Invitation:
    endpoint: str
    main_key: str
    secret: str = field(repr=False)
    expires: int
    """In seconds since 1970."""

    @property
    def login(self) -> Login:
        public = zmq.curve_public(self.secret.encode()).decode()
        return Login(self.endpoint, public, self.secret, self.main_key)

    def to_word(self) -> str:
        keys = z85.decode(self.main_key), z85.decode(self.secret)
        body = _HEAD.pack(*keys, self.expires) + self.endpoint.encode()
        coded = base64.urlsafe_b64encode(body + blake3(body).digest(_CHECK_BYTES))
        return f"bgc{_FORMAT}_{coded.decode().rstrip('=')}"

    @classmethod
    def from_word(cls, text: str) -> "Invitation":
        """Also takes the whole line, and one that a mail program has wrapped."""
        word = re.sub(r"^bgcjoin", "", "".join(text.split()))
        if (version := re.match(r"bgc([0-9]{1,3})_", word)) and int(version[1]) > _FORMAT:
            raise InputError(
                "this invitation is damaged, or from a later release. Copy the whole line again, "
                "or install the main node's release of bgc-async."
            )
        try:
            body = base64.urlsafe_b64decode(word.partition("_")[2] + "==")[:-_CHECK_BYTES]
            main_key, secret, expires = _HEAD.unpack_from(body)
            keys = z85.encode(main_key).decode(), z85.encode(secret).decode()
            invitation = cls(body[_HEAD.size :].decode(), *keys, expires)
        except (binascii.Error, struct.error, ValueError):
            invitation = None
        if invitation is None or invitation.to_word() != word:
            raise InputError(
                "this invitation is damaged or cut short. Copy the whole line that `bgc invite` "
                "printed again."
            )
        check_endpoint(invitation.endpoint, "the invitation's")
        return invitation
