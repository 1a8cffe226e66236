"""Who may use a link: keys, certificates and passwords, and the rule for links that leave this machine."""

import ipaddress
import os
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

USERNAME_VARIABLE = "MFLQR_USERNAME"
PASSWORD_VARIABLE = "MFLQR_PASSWORD"


class LinkError(Exception):
    """A link cannot be opened. The text is written for the user, and holds no secret."""


class LinkTaken(LinkError):
    """Another controller drives the devices on this link."""


@dataclass(frozen=True)
class Security:
    """One end's settings. It names the files that hold secrets, and never holds one itself."""

    key_file: Path | None = None  # this end's secret: a CURVE key, or the key of `cert_file`
    peer_keys: tuple[Path, ...] = ()  # the CURVE public keys that are allowed, as files or folders of them
    ca_file: Path | None = None  # left out: the system's authorities
    cert_file: Path | None = None
    username: str | None = None
    password_file: Path | None = None
    insecure: bool = False  # allows an unauthenticated link off loopback

    @property
    def user(self) -> str | None:
        return self.username or os.environ.get(USERNAME_VARIABLE) or None

    def password(self) -> str | None:
        if self.password_file is None:
            return os.environ.get(PASSWORD_VARIABLE) or None
        try:
            return self.password_file.read_text(encoding="utf-8-sig").rstrip("\r\n")
        except (OSError, UnicodeError) as error:
            raise unreadable(self.password_file, error) from None


def unreadable(path: Path, error: Exception) -> LinkError:
    reason = error.strerror.lower() if isinstance(error, OSError) and error.strerror else "it has the wrong format"
    return LinkError(f"cannot read {path}: {reason}")


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def each_address(url: str) -> list[str]:
    """One URL for each host of one such as mqtt://one:1883,two:1883/prefix."""
    scheme, _, rest = url.partition("://")
    hosts, slash, path = rest.partition("/")
    return [f"{scheme}://{host.strip()}{slash}{path}" for host in hosts.split(",")]


def prefix_of(url: str) -> str:
    """Of an MQTT link's topics."""
    return urlsplit(each_address(url)[0]).path.strip("/") or "mflqr"


def check(url: str, security: Security) -> None:
    """Refuse a URL that is malformed, settings that its link would ignore, and an open door."""
    scheme = url.partition("://")[0]
    if "@" in url and scheme != "ipc":
        raise LinkError(f"a link's URL cannot hold credentials: use link.security.password_file or {PASSWORD_VARIABLE}")
    used = {
        "tcp": {"key_file", "peer_keys"},
        "ipc": {"key_file", "peer_keys"},
        "mqtt": {"username", "password_file"},
        "mqtts": {"username", "password_file", "ca_file", "cert_file", "key_file"},
    }.get(scheme if "://" in url else "")
    if used is None:
        raise LinkError(f"the link {url!r} must start with tcp://, ipc://, mqtt:// or mqtts://")
    for name, value in vars(security).items():
        if value and name not in {*used, "insecure"}:
            raise LinkError(f"security.{name} has no effect on a {scheme}:// link, which would stay unprotected by it")
    if "peer_keys" in used and bool(security.key_file) != bool(security.peer_keys):
        raise LinkError("CURVE needs both security.key_file and security.peer_keys")
    try:
        local = scheme == "ipc" or all(is_loopback(urlsplit(each).hostname or "") for each in each_address(url))
    except ValueError:
        raise LinkError(f"the link {url!r} is not a valid URL") from None
    authenticated = security.peer_keys or (scheme == "mqtts" and (security.user or security.cert_file))
    if not (local or authenticated or security.insecure):
        remedy = "CURVE keys" if scheme == "tcp" else "mqtts:// with a username or a certificate"
        raise LinkError(
            f"{url} is off loopback and not authenticated, so anyone on the network could steer the fleet: "
            f"use {remedy}, or set insecure = true in [link.security]"
        )
