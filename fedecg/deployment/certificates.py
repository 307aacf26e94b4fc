"""TLS certificates: an authority of the federation's own, or the operator's."""

import ipaddress
import ssl
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import httpx
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from fedecg.errors import InputError
from fedecg.storage import write_atomically

_PEM = serialization.Encoding.PEM
_USES = """digital_signature content_commitment key_encipherment data_encipherment key_agreement
key_cert_sign crl_sign encipher_only decipher_only"""


class Credentials(NamedTuple):
    """The PEM files with which a server proves its name."""

    certificate: Path
    key: Path


class Authority:
    """Its key and certificate are made in `folder` on first use."""

    def __init__(self, folder: Path) -> None:
        self._folder, self.certificate = folder, folder / "authority.pem"
        key_file = folder / "authority.key"
        if not self.certificate.exists():
            key, name = _new_key(key_file), _name("fedecg authority")
            draft = _draft(name, key, "key_cert_sign", days=3650).issuer_name(name)
            draft = draft.add_extension(x509.BasicConstraints(True, 0), critical=True)
            write_atomically(self.certificate, draft.sign(key, hashes.SHA256()).public_bytes(_PEM))
        try:
            found = serialization.load_pem_private_key(key_file.read_bytes(), None)
            self._subject = x509.load_pem_x509_certificate(self.certificate.read_bytes()).subject
        except (OSError, ValueError):
            raise InputError(
                f"{key_file} or its certificate is missing or damaged. Restore it from a backup."
            ) from None
        assert isinstance(found, ec.EllipticCurvePrivateKey)
        self._key = found

    def issue(self, holder: str, hosts: Iterable[str]) -> Credentials:
        """Write a new key, and its certificate for `hosts`."""
        files = Credentials(self._folder / f"{holder}.pem", self._folder / f"{holder}.key")
        draft = _draft(_name(f"fedecg {holder}"), _new_key(files.key), "digital_signature", 800)
        for extension in (
            x509.SubjectAlternativeName(map(_alternative_name, hosts)),
            x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]),
            x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key()),
        ):
            draft = draft.add_extension(extension, critical=False)
        signed = draft.issuer_name(self._subject).sign(self._key, hashes.SHA256())
        write_atomically(files.certificate, signed.public_bytes(_PEM))
        return files


def _new_key(path: Path) -> ec.EllipticCurvePrivateKey:
    key = ec.generate_private_key(ec.SECP256R1())
    text = key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    write_atomically(path, text, mode=0o600)
    return key


def _name(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, text)])


def _alternative_name(host: str) -> x509.GeneralName:
    with suppress(ValueError):
        return x509.IPAddress(ipaddress.ip_address(host))
    return x509.DNSName(host)


def _draft(
    subject: x509.Name, key: ec.EllipticCurvePrivateKey, use: str, days: int
) -> x509.CertificateBuilder:
    now = datetime.now(UTC)
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - timedelta(days=2))
        .not_valid_after(now + timedelta(days=days))
        .add_extension(
            x509.KeyUsage(**{each: each == use for each in _USES.split()}), critical=True
        )
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )


def read_certificate(path: Path) -> tuple[str, bool]:
    """Return the last certificate in a PEM file, and whether it has signed itself."""
    try:
        last = x509.load_pem_x509_certificates(path.read_bytes())[-1]
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    except ValueError:
        raise InputError(f"{path}: holds no certificate. Give a PEM file.") from None
    return last.public_bytes(_PEM).decode(), last.issuer == last.subject


def check_credentials(own: Credentials, host: str, sites_trust: ssl.SSLContext) -> None:
    """Shake hands in memory as a site would, so that a fault shows here and not at every site."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(own.certificate, own.key, password="")
    except OSError as error:
        raise InputError(
            f"{own.key}: cannot be used with {own.certificate} ({error.strerror}). "
            "Give that certificate's key as PEM, with no passphrase."
        ) from None
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    ends = sites_trust.wrap_bio(down, up, server_hostname=host), context.wrap_bio(up, down, True)
    try:
        for end in ends * 3:
            with suppress(ssl.SSLWantReadError):
                end.do_handshake()
    except ssl.SSLCertVerificationError as error:
        raise InputError(
            f"{own.certificate}: sites would not accept it for {host} ({error.verify_message}). "
            "Pass its name as --address, and its root authority as --trust."
        ) from None


def trust_in(authority: str) -> ssl.SSLContext:
    """Return a context that trusts one PEM certificate, or with none, the public authorities."""
    return ssl.create_default_context(cadata=authority) if authority else httpx.create_ssl_context()


def public_pem(key: object) -> str:
    """Return a link key in the very form that Flower sends."""
    if not isinstance(key, ec.EllipticCurvePublicKey) or key.curve.name != "secp256r1":
        raise ValueError("a link key is on the curve P-256")
    form = serialization.PublicFormat.SubjectPublicKeyInfo
    return key.public_bytes(serialization.Encoding.PEM, form).decode()
