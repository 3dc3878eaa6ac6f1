"""The community's certificate authority. The broker takes a certificate's name for the client's identity."""

import ipaddress
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from peerwatt_runtime import files
from peerwatt_runtime.errors import PeerwattError

_AUTHORITY_LIFE = timedelta(days=20 * 365)
_LIFE = timedelta(days=2 * 365)
_RENEWAL = timedelta(days=90)
_BACKDATING = timedelta(days=1)  # For a host whose clock is behind.


def create(folder: Path, now: datetime) -> None:
    """Makes a new authority in `folder`: its key, its certificate and an empty revocation list."""
    key = ec.generate_private_key(ec.SECP256R1())
    name = _name("Peerwatt community authority")
    certificate = (
        _draft(name, name, key.public_key(), now, now + _AUTHORITY_LIFE)
        .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
        .add_extension(_usage(authority=True), critical=True)
        .sign(key, hashes.SHA256())
    )
    secret = key.private_bytes(Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    files.create(folder / "ca.key", secret.decode(), private=True)
    files.create(folder / "ca.pem", certificate.public_bytes(Encoding.PEM).decode())
    files.create(folder / "crl.pem", _revocation_list(key, certificate, [], now))


def read_request(path: Path) -> ec.EllipticCurvePublicKey:
    """Returns the key in a certificate request. Nothing else is taken: a host has no say in its own name."""
    try:
        request = x509.load_pem_x509_csr(files.read_text(path).encode())
        key, signed = request.public_key(), request.is_signature_valid
    except (ValueError, UnsupportedAlgorithm):
        raise PeerwattError(f"{path} is not a certificate request in PEM form") from None
    if not signed:
        raise PeerwattError(f"{path} is not signed by the key that it holds")
    if not isinstance(key, ec.EllipticCurvePublicKey) or not isinstance(key.curve, ec.SECP256R1):
        raise PeerwattError(f"{path} must be for a P-256 key")
    return key


def alternative_name(host: str) -> x509.GeneralName:
    """Returns a host name or IP address as a certificate holds it, or raises if it is neither."""
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        if not re.fullmatch(r"[a-zA-Z0-9-]{1,63}(\.[a-zA-Z0-9-]{1,63})*", host):
            raise PeerwattError(f"{host!r} is not a host name or an IP address") from None
        return x509.DNSName(host.lower())


class Authority:
    """Issues and revokes the community's certificates.

    Every certificate is kept, as issued/NAME/SERIAL.pem, so that it can be revoked.
    """

    def __init__(self, folder: Path, now: datetime) -> None:
        self._folder, self._now = folder, now
        self._certificate = _certificate(folder / "ca.pem")
        with _parsing(folder / "crl.pem") as data:
            self._revoked = list(x509.load_pem_x509_crl(data))

    def expiry(self, name: str) -> datetime | None:
        """Returns when a name's newest unrevoked certificate ends; None if it has none."""
        return max((each.not_valid_after_utc for each in self._issued(name, revoked=False)), default=None)

    def certify(
        self, name: str, key: ec.EllipticCurvePublicKey, hosts: Sequence[str] = (), *, renew: bool = False
    ) -> tuple[Path, bool]:
        """Returns the file of a certificate for a client, or with `hosts` for a server, and whether it is new.

        One that fits and is not near its end is used again. Those for the name's other keys are revoked.
        """
        if any(each.public_key() == key for each in self._issued(name, revoked=True)):
            raise PeerwattError(f"that key of {name} has been revoked; its host must make a new one")
        names = {alternative_name(host) for host in hosts}
        live = self._issued(name, revoked=False)
        self._revoke([each for each in live if each.public_key() != key])
        fitting = [each for each in live if each.public_key() == key and _alternative_names(each) == names]
        if fitting and not renew and fitting[-1].not_valid_after_utc > self._now + _RENEWAL:
            return self._path(name, fitting[-1]), False
        certificate = self._sign(name, key, names)
        path = self._path(name, certificate)
        files.overwrite(path, certificate.public_bytes(Encoding.PEM))
        return path, True

    def revoke(self, name: str) -> bool:
        """Revokes all of a name's certificates. Returns whether it had any."""
        live = self._issued(name, revoked=False)
        self._revoke(live)
        return bool(live)

    def _sign(self, name: str, key: ec.EllipticCurvePublicKey, hosts: set[x509.GeneralName]) -> x509.Certificate:
        signer, end = self._key(), min(self._now + _LIFE, self._certificate.not_valid_after_utc)
        if end <= self._now:
            raise PeerwattError(f"the authority in {self._folder} expired on {end:%Y-%m-%d}")
        # One purpose each, so that a gateway's certificate cannot pass for the server's.
        purpose = ExtendedKeyUsageOID.SERVER_AUTH if hosts else ExtendedKeyUsageOID.CLIENT_AUTH
        draft = (
            _draft(_name(name), self._certificate.subject, key, self._now, end)
            .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
            .add_extension(_usage(authority=False), critical=True)
            .add_extension(x509.ExtendedKeyUsage([purpose]), critical=False)
            .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), critical=False)
        )
        if hosts:
            draft = draft.add_extension(x509.SubjectAlternativeName(sorted(hosts, key=repr)), critical=False)
        return draft.sign(signer, hashes.SHA256())

    def _revoke(self, certificates: Sequence[x509.Certificate]) -> None:
        if certificates:
            entry = x509.RevokedCertificateBuilder().revocation_date(self._now)
            self._revoked += [entry.serial_number(each.serial_number).build() for each in certificates]
            text = _revocation_list(self._key(), self._certificate, self._revoked, self._now)
            files.overwrite(self._folder / "crl.pem", text.encode())

    def _issued(self, name: str, *, revoked: bool) -> list[x509.Certificate]:
        """Oldest first."""
        serials = {entry.serial_number for entry in self._revoked}
        found = map(_certificate, (self._folder / "issued" / name).glob("*.pem"))
        chosen = (each for each in found if (each.serial_number in serials) == revoked)
        return sorted(chosen, key=lambda each: each.not_valid_before_utc)

    def _path(self, name: str, certificate: x509.Certificate) -> Path:
        return self._folder / "issued" / name / f"{certificate.serial_number:040x}.pem"

    def _key(self) -> ec.EllipticCurvePrivateKey:
        with _parsing(path := self._folder / "ca.key") as data:
            key = serialization.load_pem_private_key(data, password=None)
        if not isinstance(key, ec.EllipticCurvePrivateKey) or key.public_key() != self._certificate.public_key():
            raise PeerwattError(f"{path} is not the key of the ca.pem beside it")
        return key


@contextmanager
def _parsing(path: Path) -> Iterator[bytes]:
    try:
        yield files.read_text(path).encode()
    except (TypeError, ValueError, UnsupportedAlgorithm):
        raise PeerwattError(f"{path} is damaged or encrypted; put back the file that the authority wrote") from None


def _certificate(path: Path) -> x509.Certificate:
    with _parsing(path) as data:
        return x509.load_pem_x509_certificate(data)


def _name(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, text)])


def _alternative_names(certificate: x509.Certificate) -> set[x509.GeneralName]:
    try:
        return set(certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value)
    except x509.ExtensionNotFound:
        return set()


def _draft(
    subject: x509.Name, issuer: x509.Name, key: ec.EllipticCurvePublicKey, now: datetime, end: datetime
) -> x509.CertificateBuilder:
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(issuer)
        .public_key(key)
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - _BACKDATING)
        .not_valid_after(end)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key), critical=False)
    )


def _usage(*, authority: bool) -> x509.KeyUsage:
    return x509.KeyUsage(
        digital_signature=not authority,
        key_cert_sign=authority,
        crl_sign=authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )


def _revocation_list(
    key: ec.EllipticCurvePrivateKey,
    authority: x509.Certificate,
    revoked: Sequence[x509.RevokedCertificate],
    now: datetime,
) -> str:
    """It lasts as long as the authority: the broker is handed each new one, and would refuse all if one lapsed."""
    draft = (
        x509.CertificateRevocationListBuilder()
        .issuer_name(authority.subject)
        .last_update(now - _BACKDATING)
        .next_update(authority.not_valid_after_utc)
        .add_extension(x509.CRLNumber(len(revoked) + 1), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(key.public_key()), critical=False)
    )
    for entry in revoked:
        draft = draft.add_revoked_certificate(entry)
    return draft.sign(key, hashes.SHA256()).public_bytes(Encoding.PEM).decode()
