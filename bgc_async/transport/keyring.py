"""Keys that nobody made by hand. They are kept with the user, and never in a run's folder.

That is in `~/.local/state/bgc-async`, or under `XDG_STATE_HOME`.
"""

import os
from pathlib import Path

from blake3 import blake3

from ..errors import BgcError, InputError
from ..text import printable
from .identity import add_signing_key, read_key_pair, write_keys


def kept_path(role: str, public: str) -> Path:
    """Without its suffix. It is named after a main node's key, or an invitation's."""
    state = Path(os.environ.get("XDG_STATE_HOME", ""))
    home = state if state.is_absolute() else Path("~/.local/state").expanduser()
    return home / "bgc-async" / f"{role}-{blake3(public.encode()).hexdigest(8)}"


def is_kept(path: Path) -> bool:
    return (secret := Path(f"{path}.key_secret")).exists() and secret.stat().st_size > 0


def keep(path: Path, pair: tuple[str, str] | None = None) -> tuple[str, str]:
    """The key at `path`. If there is none yet, this pair or a new one is written there."""
    if not is_kept(path):
        try:
            write_keys(path, pair)
        except BgcError as error:
            raise type(error)(f"{error} Or give --key, or another XDG_STATE_HOME.") from error
    elif not Path(f"{path}.key").exists():
        add_signing_key(path)
    return read_key_pair(path)


def main_secret(public: str) -> str:
    if not is_kept(path := kept_path("main", public)):
        raise InputError(
            f"the run's secret key is not at {printable(path)}.key_secret, and its workers trust "
            "no other. Resume as the user who started it, or give a copy of that file as --key."
        )
    return read_key_pair(path)[1]
