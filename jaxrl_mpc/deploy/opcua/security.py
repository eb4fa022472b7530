"""Certificates, keys and passwords."""

import datetime
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from asyncua.client.client import Client
from asyncua.crypto import cert_gen, security_policies
from asyncua.crypto.uacrypto import der_from_x509
from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey
from cryptography.x509.oid import ExtendedKeyUsageOID
from pydantic import SecretStr

from jaxrl_mpc.deploy.settings import KEY_PASSWORD_VARIABLE, PASSWORD_VARIABLE, ServeSettings

_PEM_MARK = b"-----BEGIN"


class Identity(NamedTuple):
    certificate: x509.Certificate
    key: RSAPrivateKey

    @property
    def uri(self) -> str:
        """The application URI in the certificate, which a server checks against the client's."""
        for extension in self.certificate.extensions:
            if isinstance(names := extension.value, x509.SubjectAlternativeName):
                for uri in names.get_values_for_type(x509.UniformResourceIdentifier):
                    return uri
        return "urn:jaxrl-mpc"

    @property
    def key_bytes(self) -> bytes:
        return self.key.private_bytes(
            serialization.Encoding.DER,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        )


def read_certificate(path: Path) -> x509.Certificate:
    """Read a certificate in PEM or DER form, whatever its suffix. Refuse one that has expired."""
    data = path.read_bytes()
    load = x509.load_pem_x509_certificate if _PEM_MARK in data else x509.load_der_x509_certificate
    try:
        certificate = load(data)
    except ValueError:
        raise ValueError(f"{path} is not a certificate in PEM or DER form") from None
    if (end := certificate.not_valid_after_utc) < datetime.datetime.now(datetime.UTC):
        raise ValueError(f"the certificate {path} expired on {end:%Y-%m-%d}")
    return certificate


def read_identity(certificate_file: Path, key_file: Path) -> Identity:
    certificate, data = read_certificate(certificate_file), key_file.read_bytes()
    load: Callable[..., Any] = (
        serialization.load_pem_private_key
        if _PEM_MARK in data
        else serialization.load_der_private_key
    )
    try:
        try:
            key = load(data, None)
        except TypeError:  # The key is encrypted.
            key = load(data, os.environ.get(KEY_PASSWORD_VARIABLE, "").encode())
    except (TypeError, ValueError):
        raise ValueError(
            f"{key_file} is not a private key in PEM or DER form, or its password is not in "
            f"{KEY_PASSWORD_VARIABLE}"
        ) from None
    if not isinstance(key, RSAPrivateKey) or key.public_key() != certificate.public_key():
        raise ValueError(f"{key_file} is not the RSA key of {certificate_file}")
    return Identity(certificate, key)


def rehearsal_identity(folder: Path, role: str) -> Identity:
    """Read `ROLE.der` and `ROLE-key.pem` in the folder. If both are missing, first make them.

    A new certificate is self-signed.
    """
    certificate_file, key_file = folder / f"{role}.der", folder / f"{role}-key.pem"
    if not certificate_file.exists() and not key_file.exists():
        folder.mkdir(parents=True, exist_ok=True)
        key, uri = cert_gen.generate_private_key(), f"urn:jaxrl-mpc:rehearsal:{role}"
        certificate = cert_gen.generate_self_signed_app_certificate(
            key,
            f"jaxrl-mpc rehearsal {role}",
            {},
            [x509.UniformResourceIdentifier(uri), x509.DNSName("localhost")],
            [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH],
        )
        key_file.touch(mode=0o600)
        key_file.write_bytes(cert_gen.dump_private_key_as_pem(key))
        certificate_file.write_bytes(der_from_x509(certificate))
    return read_identity(certificate_file, key_file)


def read_password(file: Path | None = None) -> SecretStr:
    """The password on the first line of `file`, or in the environment if no file is given."""
    if file is None:
        if password := os.environ.get(PASSWORD_VARIABLE):
            return SecretStr(password)
        raise ValueError(f"a login needs a password: set {PASSWORD_VARIABLE}")
    try:
        data = file.read_bytes()
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except OSError as error:
        # The message omits the file's name, in case the user typed the password there.
        raise ValueError(f"the password_file cannot be read: {error.strerror}") from None
    except UnicodeError:
        raise ValueError(f"{file} must be saved as UTF-8") from None
    if password := text.partition("\n")[0].removesuffix("\r"):
        return SecretStr(password)
    raise ValueError(f"{file} has no password on its first line")


class Credentials:
    """The client's certificate and login, and the server certificate that it trusts.

    The files are read once, at the start, so that a faulty file is reported at once.
    """

    def __init__(self, settings: ServeSettings) -> None:
        self._settings = settings
        self._password = read_password(settings.password_file) if settings.user else None
        self._certificates = None
        if settings.certificate and settings.private_key and settings.server_certificate:
            identity = read_identity(settings.certificate, settings.private_key)
            self._certificates = identity, read_certificate(settings.server_certificate)

    async def apply(self, client: Client) -> None:
        if self._certificates:
            identity, server = self._certificates
            client.application_uri = identity.uri
            await client.set_security(
                getattr(security_policies, f"SecurityPolicy{self._settings.security_policy}"),
                der_from_x509(identity.certificate),
                identity.key_bytes,
                server_certificate=der_from_x509(server),
            )
        if self._settings.user and self._password:
            client.set_user(self._settings.user)
            client.set_password(self._password.get_secret_value())
