"""Where a run serves something."""

from mflqr.errors import RunError


def host_and_port(option: str, address: str) -> tuple[str, int]:
    """From PORT, which is on loopback, or from HOST:PORT."""
    host, _, port = address.rpartition(":")
    if not (port.isdecimal() and int(port) < 2**16):
        raise RunError(f"{option} takes PORT or HOST:PORT, not {address!r}")
    return host.strip("[]") or "127.0.0.1", int(port)
