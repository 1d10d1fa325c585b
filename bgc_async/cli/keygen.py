"""Make a key pair for a main node or a worker."""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "path", type=Path, metavar="PATH", help="writes PATH.key and PATH.key_secret"
    )
    parser.add_argument(
        "--upgrade", action="store_true", help="add the signing key to an existing PATH.key"
    )


def run(arguments: argparse.Namespace) -> int:
    from ..text import printable
    from ..transport.identity import add_signing_key, write_keys

    if arguments.upgrade:
        public = add_signing_key(arguments.path)
        print(f"{printable(public)}  now names its signing key: give it to the other side again")
        return 0
    public, secret = write_keys(arguments.path)
    print(f"{printable(public)}  public: give it to the other side")
    print(f"{printable(secret)}  secret: it stays on this machine")
    return 0
