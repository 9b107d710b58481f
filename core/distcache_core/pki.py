"""A fabric's certificate authority, and the certificates that it issues.

    DIR/ca.crt, DIR/ca.key                    the authority; its key stays with the operator
    DIR/NAME/ca.crt, node.crt, node.key       all that the node NAME needs

`make(DIR, fabric)` writes whatever is missing of that, `operator` included.
"""

from __future__ import annotations

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from distcache_core.errors import ConfigError
from distcache_core.fabric import Fabric
from distcache_core.identity import CA_CERT, NODE_CERT, NODE_KEY, Identity, identities
from distcache_core.state_file import write_atomically

CA_KEY = "ca.key"
AUTHORITY_DAYS = 20 * 365
CERTIFICATE_DAYS = 365
# A certificate is valid from a day before it was made, for nodes whose clocks are behind.
_BACKDATING = timedelta(days=1)


@dataclass(frozen=True)
class Certificate:
    path: Path
    identity: Identity | None
    """Its holder, or None for the authority's own."""
    expires: datetime


def make(directory: Path, fabric: Fabric, days: float = CERTIFICATE_DAYS) -> list[Certificate]:
    """Makes the authority and each certificate that the fabric lacks. Returns the new ones."""
    if (directory / CA_CERT).exists():
        authority = Authority(directory)
    else:
        authority = Authority.create(directory, fabric.name)
    return [authority.issue(who, days) for who in identities(fabric) if not authority.covers(who)]


def describe(path: Path) -> Certificate:
    certificate = _read_certificate(path)
    return Certificate(path, _holder(certificate), certificate.not_valid_after_utc)


def survey(directory: Path) -> list[Certificate]:
    """The certificates in an authority's directory or in one node's, the authority's first."""
    nodes = [*directory.glob(NODE_CERT), *sorted(directory.glob(f"*/{NODE_CERT}"))]
    return [describe(path) for path in (directory / CA_CERT, *nodes)]


class Authority:
    """The authority kept in a directory. Every method raises ConfigError on unusable files."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self._certificate = _read_certificate(directory / CA_CERT)
        self._key = _read_key(directory / CA_KEY)
        if self._key.public_key() != self._certificate.public_key():
            raise ConfigError(f"{directory / CA_KEY} is not the key of {directory / CA_CERT}")

    @staticmethod
    def create(directory: Path, fabric_name: str) -> Authority:
        if (directory / CA_CERT).exists():
            raise ConfigError(f"{directory} already holds an authority")
        key = _key_at(directory / CA_KEY)
        name = _name("DistCache authority", fabric_name)
        certificate = (
            _builder(name, name, key, AUTHORITY_DAYS)
            .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
            .add_extension(_key_usage(authority=True), critical=True)
            .sign(key, hashes.SHA256())
        )
        _write_certificate(directory / CA_CERT, certificate)
        return Authority(directory)

    def covers(self, identity: Identity) -> bool:
        """Whether the node's directory is complete, with this authority's certificate for it."""
        node = self._node_directory(identity)
        if not all((node / name).exists() for name in (CA_CERT, NODE_CERT, NODE_KEY)):
            return False
        certificate = _read_certificate(node / NODE_CERT)
        try:
            certificate.verify_directly_issued_by(self._certificate)
        except (ValueError, TypeError, InvalidSignature):
            return False
        return _holder(certificate) == identity

    def issue(self, identity: Identity, days: float = CERTIFICATE_DAYS) -> Certificate:
        """Issues or renews a certificate.

        A node keeps the key that it has, so that a renewal is the change of one file.
        """
        node = self._node_directory(identity)
        key = _key_at(node / NODE_KEY)
        names = [x509.DNSName(identity.tls_name), x509.UniformResourceIdentifier(identity.uri)]
        uses = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
        issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key())
        certificate = (
            _builder(_name(identity.role, identity.name), self._certificate.subject, key, days)
            .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
            .add_extension(_key_usage(authority=False), critical=True)
            .add_extension(x509.ExtendedKeyUsage(uses), critical=False)
            .add_extension(x509.SubjectAlternativeName(names), critical=False)
            .add_extension(issuer, critical=False)
            .sign(self._key, hashes.SHA256())
        )
        _write_certificate(node / CA_CERT, self._certificate)
        _write_certificate(node / NODE_CERT, certificate)
        return Certificate(node / NODE_CERT, identity, certificate.not_valid_after_utc)

    def _node_directory(self, identity: Identity) -> Path:
        name = identity.name
        taken = name == "operator" and identity.role != "operator"
        if taken or "/" in name or name in ("", ".", "..", CA_CERT, CA_KEY):
            raise ConfigError(f"{identity} cannot have a certificate under that name. Rename it.")
        return self.directory / name


def _name(unit: str, common_name: str) -> x509.Name:
    short = common_name.encode()[:64].decode(errors="ignore")
    return x509.Name(
        [
            x509.NameAttribute(NameOID.ORGANIZATIONAL_UNIT_NAME, unit),
            x509.NameAttribute(NameOID.COMMON_NAME, short),
        ]
    )


def _builder(
    subject: x509.Name, issuer: x509.Name, key: ec.EllipticCurvePrivateKey, days: float
) -> x509.CertificateBuilder:
    now = datetime.now(UTC)
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(issuer)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - _BACKDATING)
        .not_valid_after(now + timedelta(days=days))
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )


def _key_usage(authority: bool) -> x509.KeyUsage:
    return x509.KeyUsage(
        digital_signature=not authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        key_cert_sign=authority,
        crl_sign=authority,
        encipher_only=False,
        decipher_only=False,
    )


def _holder(certificate: x509.Certificate) -> Identity | None:
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except x509.ExtensionNotFound:
        return None
    uris = names.get_values_for_type(x509.UniformResourceIdentifier)
    return next(filter(None, map(Identity.from_uri, uris)), None)


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise ConfigError(f"cannot read {path}: {error.strerror}") from None


def _read_certificate(path: Path) -> x509.Certificate:
    try:
        return x509.load_pem_x509_certificate(_read(path))
    except ValueError:
        raise ConfigError(f"{path} is not a PEM certificate") from None


def _write_certificate(path: Path, certificate: x509.Certificate) -> None:
    write_atomically(path, certificate.public_bytes(serialization.Encoding.PEM), 0o644)


def _read_key(path: Path) -> ec.EllipticCurvePrivateKey:
    try:
        key = serialization.load_pem_private_key(_read(path), password=None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, ec.EllipticCurvePrivateKey):
        raise ConfigError(f"{path} is not an unencrypted elliptic-curve key in PEM")
    return key


def _key_at(path: Path) -> ec.EllipticCurvePrivateKey:
    """The key in the file, which is made when there is none."""
    if path.exists():
        return _read_key(path)
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise ConfigError(f"cannot make {path.parent}: {error.strerror}") from None
    key = ec.generate_private_key(ec.SECP256R1())
    pem = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    write_atomically(path, pem, 0o600)
    return key
