"""From a host's name to the addresses that ZeroMQ can use, and what answers at one."""

import socket
from contextlib import suppress

_LOOK_SECONDS = 2.0


def _host_and_port(endpoint: str) -> tuple[str, str]:
    host, _, port = endpoint.removeprefix("tcp://").rpartition(":")
    return host, port


def resolved(endpoint: str) -> list[str]:
    """IPv4 first. libzmq binds to no name, and connects to only one address of one family."""
    host, port = _host_and_port(endpoint)
    if endpoint.startswith("tcp://") and host[0] not in "*[":
        with suppress(OSError, UnicodeError):
            found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
            hosts = sorted(dict.fromkeys(str(one[4][0]) for one in found), key=lambda h: ":" in h)
            return [f"tcp://[{h}]:{port}" if ":" in h else f"tcp://{h}:{port}" for h in hosts]
    return [endpoint]


def is_served(endpoint: str) -> bool:
    """Whether a program speaks there. A forwarder with nobody behind it accepts, and hangs up."""
    host, port = _host_and_port(endpoint)
    try:
        with socket.create_connection((host.strip("[]"), int(port)), _LOOK_SECONDS) as connection:
            return bool(connection.recv(1))
    except OSError:
        return False
