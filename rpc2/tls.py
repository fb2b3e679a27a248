"""Mutual TLS 1.3, with no I/O.

The event loop's own TLS hides the bytes of an unfinished record, which on a modem are the only
sign of life; it also drops the alert that tells a rejected peer why.
"""

import os
import ssl

from rpc2.certificates import identity_of
from rpc2.errors import LinkDown
from rpc2.identity import Credentials, Identity

_NO_CHECK_TIME = 0x200000  # OpenSSL's X509_V_FLAG_NO_CHECK_TIME, which `ssl` does not name
_RECORD_BYTES = 16384
_OUR_CERTIFICATE_REJECTED = ("UNKNOWN_CA", "BAD_CERTIFICATE", "ALERT_DECRYPT_ERROR")


def new_context(credentials: Credentials, is_dialler: bool) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT if is_dialler else ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.check_hostname = False  # servers are known by name, at any address
    context.verify_mode = ssl.CERT_REQUIRED
    context.verify_flags = ssl.VerifyFlags(_NO_CHECK_TIME)
    context.options |= ssl.OP_NO_TICKET
    context.options &= ~ssl.OP_ENABLE_MIDDLEBOX_COMPAT
    context.set_ecdh_curve("X25519")
    if not is_dialler:
        context.num_tickets = 0
    try:
        context.load_verify_locations(cadata=credentials.authority_pem.decode())
        # `ssl` reads keys only from paths, and this one never touches a disk.
        with open(os.memfd_create("credentials"), "wb", buffering=0) as file:
            file.write(credentials.certificate_pem + b"\n" + credentials.key_pem)
            context.load_cert_chain(f"/proc/self/fd/{file.fileno()}")
    except (ssl.SSLError, ValueError) as error:
        raise ValueError(f"the certificate, key and authority are not usable: {error}") from None
    return context


class TlsSession:
    def __init__(self, context: ssl.SSLContext) -> None:
        self.peer: Identity | None = None
        self._incoming = ssl.MemoryBIO()
        self._outgoing = ssl.MemoryBIO()
        is_server = context.protocol is ssl.PROTOCOL_TLS_SERVER
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_side=is_server)

    def decrypt(self, data: bytes) -> bytes:
        self._incoming.write(data)
        records = []
        try:
            if self.peer is None:
                self._tls.do_handshake()
                self.peer = self._identify()
            while self._incoming.pending:
                if not (record := self._tls.read(_RECORD_BYTES)):
                    raise LinkDown("the peer ended TLS")
                records.append(record)
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLError as error:
            raise LinkDown(_explain(error)) from None
        return b"".join(records)

    def encrypt(self, data: bytes) -> bytes:
        if data:
            self._tls.write(data)
        return self._outgoing.read()

    def _identify(self) -> Identity:
        certificate = self._tls.getpeercert(binary_form=True) or b""
        try:
            return identity_of(ssl.DER_cert_to_PEM_cert(certificate).encode())
        except ValueError as error:
            raise LinkDown(str(error)) from None


def _explain(error: ssl.SSLError) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not from this cluster's authority ({error.verify_message})"
    reason = error.reason or str(error)
    if reason.endswith(_OUR_CERTIFICATE_REJECTED):
        return "the peer rejected our certificate: it is not from the peer's authority"
    return f"TLS failed: {reason.lower().replace('_', ' ')}"
