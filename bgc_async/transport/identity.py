"""Who may connect, and how a worker proves who it is. A routing id is never an identity."""

import hmac
import json
import re
import secrets
import shlex
import stat
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import zmq
from zmq.utils import z85

from ..errors import InputError
from ..host.files import folder_for, writing
from ..text import printable
from .signatures import Signer

Socket = zmq.Socket[bytes]

_IPC_BUFFER = 2 << 20
"""Unlike TCP's, a Unix socket's buffer does not grow, and a small one splits a vector up."""


@dataclass(frozen=True)
class Login:
    """A worker's side: a PLAIN password on ipc, or CURVE keys when `main_key` is set."""

    endpoint: str
    name: str
    """The user name, or the public key."""
    secret: str = field(repr=False)
    main_key: str | None = None

    def configure(self, socket: Socket) -> None:
        if self.main_key is None:
            socket.sndbuf = _IPC_BUFFER
            socket.plain_username, socket.plain_password = self.name.encode(), self.secret.encode()
        else:
            socket.curve_publickey, socket.curve_secretkey = (
                self.name.encode(),
                self.secret.encode(),
            )
            socket.curve_serverkey = self.main_key.encode()
            _configure_tcp(socket, self.endpoint)


@dataclass(frozen=True)
class Listener:
    """The main node's side. Worker j is whoever shows the j-th password or public key.

    Both lists may grow while it listens.
    """

    endpoint: str
    credentials: Sequence[str] = field(repr=False)
    secret_key: str | None = field(default=None, repr=False)
    guests: Sequence[str] = ()
    """The public halves of invitations. Whoever shows one may only ask to enrol."""

    def configure(self, socket: Socket) -> None:
        socket.zap_domain = b"bgc"
        if self.secret_key is None:
            if not self.endpoint.startswith("ipc://"):
                raise ValueError("passwords are for ipc only")
            socket.plain_server, socket.sndbuf = True, _IPC_BUFFER
        else:
            socket.curve_server, socket.curve_secretkey = True, self.secret_key.encode()
            _configure_tcp(socket, self.endpoint)

    def identify(self, mechanism: bytes, shown: Sequence[bytes]) -> int | None:
        if self.secret_key is None and mechanism == b"PLAIN" and len(shown) == 2:
            credential = shown[1]
        elif self.secret_key is not None and mechanism == b"CURVE" and len(shown) == 1:
            credential = z85.encode(shown[0])
        else:
            return None
        for worker, expected in enumerate(self.credentials):
            if hmac.compare_digest(credential, expected.encode()):
                named = mechanism == b"CURVE" or shown[0] == user_name(worker).encode()
                return worker if named else None
        return None

    def guest(self, mechanism: bytes, shown: Sequence[bytes]) -> str | None:
        key = z85.encode(shown[0]).decode() if mechanism == b"CURVE" and len(shown) == 1 else None
        return key if key in self.guests else None


def user_name(worker: int) -> str:
    return f"worker-{worker}"


def new_password() -> str:
    return secrets.token_hex(16)


def new_keys() -> tuple[str, str]:
    public, secret = zmq.curve_keypair()
    return public.decode(), secret.decode()


def is_public_key(text: str) -> bool:
    try:
        return len(text) == 40 and z85.encode(z85.decode(text)).decode() == text
    except (KeyError, ValueError, struct.error):
        return False


def _configure_tcp(socket: Socket, endpoint: str) -> None:
    # The kernel notices a dead link. ZeroMQ's heartbeats would queue behind a long vector.
    socket.tcp_keepalive, socket.tcp_keepalive_idle = 1, 5
    socket.tcp_keepalive_intvl, socket.tcp_keepalive_cnt = 2, 5
    socket.tcp_maxrt = 15_000
    socket.connect_timeout = 3000
    socket.ipv6 = "[" in endpoint


def check_endpoint(endpoint: str, option: str) -> str:
    match = re.fullmatch(r"tcp://(\[[0-9a-fA-F:.]+\]|[\w.*-]+):(\d{1,5})", endpoint)
    if not match or not 0 < int(match[2]) < 1 << 16:
        raise InputError(
            f"{option} '{printable(endpoint)}' is not an address. "
            "Write tcp://HOST:PORT, as in tcp://127.0.0.1:5555."
        )
    return endpoint


def key_stem(path: Path) -> Path:
    """Of PATH, PATH.key or PATH.key_secret."""
    return Path(re.sub(r"\.key(_secret)?$", "", str(path)))


def write_keys(path: Path, pair: tuple[str, str] | None = None) -> tuple[Path, Path]:
    """Write PATH.key and PATH.key_secret as ZeroMQ certificates."""
    if path.name in ("", ".."):
        raise InputError("a key needs a name, as in `bgc keygen keys/main`.")
    public, secret = (path.with_name(path.name + suffix) for suffix in (".key", ".key_secret"))
    if any(file.exists() and file.stat().st_size for file in (public, secret)):
        raise InputError(f"{printable(path)} has a key already. Choose another name, or remove it.")
    with writing(secret):
        path.parent.mkdir(parents=True, exist_ok=True)
    folder, pair = folder_for(secret), pair or new_keys()
    folder.write(secret.name, _certificate(*pair, is_secret=True).encode(), is_private=True)
    try:
        folder.write(public.name, _certificate(*pair).encode())
    except BaseException:
        folder.remove(secret.name)
        raise
    return public, secret


def _certificate(public: str, secret: str, is_secret: bool = False) -> str:
    lines = [
        "#   ZeroMQ CURVE certificate: " + ("SECRET, show it to nobody" if is_secret else "public"),
        "metadata",
        _signing_line(secret),
        "curve",
        f'    public-key = "{public}"',
        *[f'    secret-key = "{secret}"'] * is_secret,
    ]
    return "\n".join(lines) + "\n"


def receipt(public: str, signing_key: bytes, facts: Mapping[str, object]) -> bytes:
    """A public certificate, as `bgc verify --key` takes it, with some facts about its owner."""
    lines = [
        "#   ZeroMQ CURVE certificate: public. It is the receipt of an enrolment.",
        "metadata",
        f'    signing-key = "{signing_key.hex()}"',
        *(f"    {name} = {json.dumps(value)}" for name, value in facts.items()),
        "curve",
        f'    public-key = "{public}"',
    ]
    return "\n".join([*lines, ""]).encode()


def _signing_line(secret: str) -> str:
    return f'    signing-key = "{Signer(secret).public.hex()}"'


def add_signing_key(path: Path) -> Path:
    """Have PATH.key name its signing key. The secret file stays as it is."""
    pair = read_key_pair(path)
    public = Path(f"{key_stem(path)}.key")
    text = _certificate(*pair)
    if public.exists():
        if read_public_key(public) != pair[0]:
            raise InputError(f"{printable(public)} is another key's. Move it away, and try again.")
        old = re.sub(r"(?m)^\s*signing-key.*\n", "", _read_text(public))
        new, count = re.subn(r"(?m)^metadata\s*\n", f"metadata\n{_signing_line(pair[1])}\n", old)
        text = new if count == 1 and old.isascii() else text
    # It has been read as this very key, so it needs no mark.
    folder_for(public).write(public.name, text.encode(), mark=b"")
    return public


def upgrade_command(name: str) -> str:
    return f"bgc keygen --upgrade {shlex.quote(printable(name))}"


def read_signing_key(path: Path) -> bytes | None:
    """None if the certificate names none."""
    _read_certificate(path)
    found = re.search(r"""(?m)^\s*signing-key\s*=\s*["']?([0-9a-fA-F]{64})\b""", _read_text(path))
    return bytes.fromhex(found[1]) if found else None


def read_public_key(path: Path) -> str:
    return _read_certificate(path)[0]


def read_key_pair(path: Path) -> tuple[str, str]:
    """Takes PATH.key_secret, or PATH or PATH.key with the secret file beside it."""
    beside = path.parent / (path.name.removesuffix(".key") + ".key_secret")
    path = beside if beside.is_file() else path
    public, secret = _read_certificate(path)
    if secret is None or zmq.curve_public(secret.encode()).decode() != public:
        raise InputError(
            f"{printable(path)} holds no secret for its public key. Give --key the .key_secret "
            "file that `bgc keygen` wrote."
        )
    if stat.S_IMODE(path.stat().st_mode) & 0o077:
        raise InputError(f"others can read this secret key. Run: chmod 600 {printable(path)}")
    return public, secret


def read_authorized(folder: Path, main_key: str) -> dict[str, str]:
    """The public keys in a folder by name, in natural order, less the main node's own."""

    def natural(path: Path) -> list[str | int]:
        return [int(p) if i % 2 else p for i, p in enumerate(re.split(r"([0-9]+)", path.stem))]

    names: dict[str, str] = {}
    for path in sorted(folder.glob("[!.]*.key"), key=natural):
        if (key := read_public_key(path)) in names:
            raise InputError(
                f"{printable(path)} and {printable(names[key])}.key are the same key. "
                "Make one for each worker with `bgc keygen`."
            )
        names[key] = path.stem
    names.pop(main_key, None)
    if not names:
        raise InputError(
            f"--authorized {printable(folder)} is not a folder with workers' public keys. "
            "Copy each worker's NAME.key into it."
        )
    return {name: key for key, name in names.items()}


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(1 << 16)
    except OSError as error:
        raise InputError(
            f"cannot read the key {printable(path)}: {error.strerror}. `bgc keygen` makes one."
        ) from error
    # Read here, not by zmq.auth, so that a key saved again by a Windows editor still loads.
    return content.replace(b"\0", b"").decode("latin-1")


def _read_certificate(path: Path) -> tuple[str, str | None]:
    text = _read_text(path)
    keys = dict(re.findall(r"""(public|secret)-key\s*=\s*["']?([^\s"']{40})(?![^\s"'])""", text))
    try:
        for key in (keys["public"], *keys.values()):
            z85.decode(key)
    except (KeyError, ValueError, struct.error) as error:
        raise InputError(
            f"{printable(path)} is not a ZeroMQ certificate. Make one with `bgc keygen`."
        ) from error
    return keys["public"], keys.get("secret")
