"""Who a party to a control call is, and the files with which it proves that."""

from __future__ import annotations

import base64
import logging
import os
import re
import ssl
import threading
from dataclasses import dataclass
from hashlib import blake2b
from pathlib import Path
from typing import Literal, get_args

from distcache_core.errors import ConfigError
from distcache_core.fabric import Fabric

log = logging.getLogger(__name__)

PeerRole = Literal["controller", "agent", "shim", "operator"]
ROLES: tuple[PeerRole, ...] = get_args(PeerRole)

CA_CERT = "ca.crt"
NODE_CERT = "node.crt"
NODE_KEY = "node.key"
_PEM_BODY = re.compile(rb"-----BEGIN CERTIFICATE-----([^-]*)-----END")
_DNS_NAME_TAG = 0x82


@dataclass(frozen=True)
class Identity:
    role: PeerRole
    name: str
    """The node's name in the fabric file."""

    def __str__(self) -> str:
        return f'{self.role} "{self.name}"'

    @property
    def uri(self) -> str:
        """The name by which a server knows the holder of a certificate."""
        return f"distcache://{self.role}/{self.name.encode().hex()}"

    @property
    def tls_name(self) -> str:
        """The host name that a caller expects in the certificate, whatever address it dialled."""
        if re.fullmatch(r"[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?", self.name):
            return f"{self.name}.{self.role}.distcache"
        # Host names ignore case and allow few characters; node names need not.
        digest = blake2b(self.name.encode(), digest_size=16).hexdigest()
        return f"{digest}.hashed.{self.role}.distcache"

    @staticmethod
    def from_uri(uri: str) -> Identity | None:
        for role in ROLES:
            if uri.startswith(prefix := f"distcache://{role}/"):
                try:
                    return Identity(role, bytes.fromhex(uri.removeprefix(prefix)).decode())
                except ValueError:
                    return None
        return None


OPERATOR = Identity("operator", "operator")


def identities(fabric: Fabric) -> list[Identity]:
    """Everyone who takes part in a fabric's control calls."""
    return [
        *(Identity("controller", name) for name in fabric.controllers),
        *(Identity("agent", name) for name in fabric.switches),
        *(Identity("shim", name) for name in fabric.servers),
        OPERATOR,
    ]


@dataclass(frozen=True, repr=False)
class Pem:
    authority: bytes
    certificate: bytes
    key: bytes


class Credentials:
    """An identity, and the directory that holds its `ca.crt`, `node.crt` and `node.key`.

    With no directory, calls go without TLS and each caller is believed about who it is.
    Raises ConfigError when the files cannot be used.
    """

    def __init__(self, identity: Identity, directory: Path | str | None) -> None:
        self.identity = identity
        self.directory = None if directory is None else Path(directory)
        self._lock = threading.Lock()
        self._stamp = self._stamp_files()
        self._pem = None if self.directory is None else _load(self.directory)

    @staticmethod
    def for_fabric(fabric: Fabric, identity: Identity, directory: Path | str | None) -> Credentials:
        """Credentials with or without TLS, as the fabric says, and seen to be this identity's.

        The authority's directory will do in place of the node's own within it.
        """
        if not fabric.tls:
            return Credentials(identity, None)
        if directory is None:
            raise ConfigError(
                f'fabric "{fabric.name}" uses mutual TLS, but {identity} has no certificate. '
                "Make one with `distcache certs make` and name its directory with --pki."
            )
        within = Path(directory, identity.name)
        credentials = Credentials(identity, within if os.path.isdir(within) else directory)
        if (pem := credentials.pem()) and not _names(pem.certificate, identity):
            raise ConfigError(
                f"the certificate in {credentials.directory} is not that of {identity}. "
                f'Use the directory "{identity.name}" that `distcache certs make` wrote.'
            )
        return credentials

    def pem(self) -> Pem | None:
        """The files' newest usable contents: the same object for as long as they do not change."""
        if self.directory is None:
            return None
        with self._lock:
            if (stamp := self._stamp_files()) != self._stamp:
                self._stamp = stamp
                try:
                    self._pem = _load(self.directory)
                except ConfigError as error:
                    log.warning("%s The previous certificate stays in use.", error)
            return self._pem

    def _stamp_files(self) -> list[tuple[int, int, int]]:
        if self.directory is None:
            return []
        try:
            found = [(self.directory / name).stat() for name in (CA_CERT, NODE_CERT, NODE_KEY)]
        except OSError:
            return []
        return [(stat.st_ino, stat.st_ctime_ns, stat.st_size) for stat in found]


def _names(certificate: bytes, identity: Identity) -> bool:
    """Catches a mix-up of directories without loading an X.509 parser. Peers do the real check."""
    name = identity.tls_name.encode()
    der = b"".join(map(base64.b64decode, _PEM_BODY.findall(certificate)))
    return bytes([_DNS_NAME_TAG, len(name)]) + name in der


def _load(directory: Path) -> Pem:
    authority, certificate, key = (directory / name for name in (CA_CERT, NODE_CERT, NODE_KEY))
    try:
        pem = Pem(authority.read_bytes(), certificate.read_bytes(), key.read_bytes())
        trial = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        trial.load_verify_locations(authority)
        trial.load_cert_chain(certificate, key, password="")
    except ssl.SSLError as error:
        raise ConfigError(
            f"{directory}: {CA_CERT}, {NODE_CERT} and {NODE_KEY} are damaged or do not belong "
            f"together ({error.reason or 'not PEM'}). Copy them again from the authority."
        ) from None
    except OSError as error:
        raise ConfigError(
            f"cannot read {error.filename or directory}: {error.strerror}. "
            "`distcache certs make` writes a directory of certificates for each node."
        ) from None
    return pem
