"""From a host's name to the addresses that ZeroMQ can use, and what answers at one."""

import ipaddress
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


def is_wildcard(endpoint: str) -> bool:
    return _host_and_port(endpoint)[0] in ("*", "0.0.0.0", "[::]")


def outward(endpoint: str) -> str:
    """A guess at where others reach a wildcard: a public address of this machine, if it has any."""
    import psutil

    host, port = _host_and_port(endpoint)
    families = {socket.AF_INET} | ({socket.AF_INET6} if "[" in host else set())
    running = {name for name, stats in psutil.net_if_stats().items() if stats.isup}
    own = [
        ipaddress.ip_address(one.address)
        for name, addresses in psutil.net_if_addrs().items()
        for one in addresses
        if name in running and one.family in families
    ]
    own.append(ipaddress.ip_address("127.0.0.1"))
    best = min(own, key=lambda one: (one.is_loopback, one.is_link_local, not one.is_global))
    return f"tcp://[{best}]:{port}" if best.version == 6 else f"tcp://{best}:{port}"


def is_served(endpoint: str) -> bool:
    """Whether a program speaks there. A forwarder with nobody behind it accepts, and hangs up."""
    host, port = _host_and_port(endpoint)
    try:
        with socket.create_connection((host.strip("[]"), int(port)), _LOOK_SECONDS) as connection:
            return bool(connection.recv(1))
    except OSError:
        return False
