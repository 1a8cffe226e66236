"""CURVE for ZeroMQ links, with keys in ZeroMQ's own certificate files."""

import os
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import zmq
from zmq.auth.certs import create_certificates, load_certificate
from zmq.auth.thread import ThreadAuthenticator
from zmq.utils import z85

from mflqr_protocol.security import LinkError, Security, unreadable

REREAD = 1.0  # the fewest seconds between two readings of the list of peers


def make_keys(stem: Path) -> tuple[Path, Path]:
    """Write a new pair as STEM.key and STEM.key_secret, for their owner's eyes only."""
    public, secret = (stem.with_name(stem.name + suffix) for suffix in (".key", ".key_secret"))
    for path in (public, secret):
        if path.exists():
            raise LinkError(f"{path} exists, and a key is never overwritten")
    stem.parent.mkdir(parents=True, exist_ok=True)
    mask = os.umask(0o077)
    try:
        create_certificates(stem.parent, stem.name)
    finally:
        os.umask(mask)
    public.chmod(0o666 & ~mask)
    return public, secret


class Keys:
    """This end's pair, and the public keys of the peers that it accepts."""

    def __init__(self, security: Security) -> None:
        assert security.key_file is not None
        self._public, secret = _load(security.key_file)
        if secret is None:
            raise LinkError(f"{security.key_file} holds no secret key; give the file that ends in .key_secret")
        self._secret = secret
        self._peer_paths = security.peer_keys
        self._read_peers()
        if not self._peers:
            raise LinkError("security.peer_keys names no file that ends in .key")

    def _read_peers(self) -> None:
        self._read_at = time.monotonic()
        files = [file for path in self._peer_paths for file in (path.glob("*.key") if path.is_dir() else [path])]
        self._peers = {_load(file)[0] for file in files}

    def serve(self, socket: zmq.Socket[bytes], refused: Callable[[], object]) -> ThreadAuthenticator:
        """Admit only the listed peers. The caller stops the authenticator, whose thread calls `refused`."""
        self._refused = refused
        authenticator = ThreadAuthenticator(socket.context)
        authenticator.start()
        authenticator.configure_curve_callback("mflqr", self)
        socket.curve_publickey, socket.curve_secretkey, socket.curve_server = self._public, self._secret, True
        socket.zap_domain = b"mflqr"
        socket.zap_enforce_domain = True  # with no authenticator, admit no one
        return authenticator

    def callback(self, domain: str, key: bytes) -> bool:
        if key not in self._peers and time.monotonic() > self._read_at + REREAD:  # it may have been listed since
            with suppress(LinkError):
                self._read_peers()
        if key not in self._peers:
            self._refused()
        return key in self._peers

    def join(self, socket: zmq.Socket[bytes]) -> None:
        if len(self._peers) != 1:
            raise LinkError("on the plant's side, security.peer_keys must name the controller's public key alone")
        socket.curve_publickey, socket.curve_secretkey = self._public, self._secret
        (socket.curve_serverkey,) = self._peers


def _load(path: Path) -> tuple[bytes, bytes | None]:
    try:
        path.stat()
        public, secret = load_certificate(path)
        if any(len(z85.decode(key)) != 32 for key in (public, secret or public)):
            raise ValueError
    except (OSError, ValueError, KeyError, IndexError) as error:
        raise unreadable(path, error) from None
    return public, secret
