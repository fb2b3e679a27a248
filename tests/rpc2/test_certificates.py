import ssl
import time
from dataclasses import replace

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from rpc2.certificates import fingerprint, identity_of, new_key, signing_request
from tests.rpc2.rig import LAPTOP, SERVER
from tests.rpc2.sockets import Authority

PEM, DER = serialization.Encoding.PEM, serialization.Encoding.DER


@pytest.mark.parametrize("identity", [LAPTOP, SERVER, replace(LAPTOP, name="é,OU=control")])
def test_a_certificate_carries_its_identity(identity):
    read = identity_of(Authority().credentials(replace(identity, serial=42), 1000).certificate_pem)
    assert replace(read, expires_s=0) == replace(identity, serial=42)
    assert read.expires_s == pytest.approx(time.time() + 1000, abs=60)


def test_serials_and_fingerprints_tell_certificates_apart():
    authority = Authority()
    first, second = (authority.credentials(LAPTOP).certificate_pem for _ in range(2))
    assert identity_of(first).serial != identity_of(second).serial
    assert fingerprint(first) == fingerprint(first + b"\n") != fingerprint(second)


def test_a_request_must_be_signed_by_its_own_key():
    der = x509.load_pem_x509_csr(signing_request(new_key())).public_bytes(DER)
    forged = x509.load_der_x509_csr(der[:-40] + bytes([der[-40] ^ 1]) + der[-39:])
    with pytest.raises(ValueError, match="not signed by its own key"):
        Authority().issue(forged.public_bytes(PEM), LAPTOP)


def test_a_request_must_be_for_an_ed25519_key():
    builder = x509.CertificateSigningRequestBuilder().subject_name(x509.Name([]))
    request = builder.sign(ec.generate_private_key(ec.SECP256R1()), hashes.SHA256())
    with pytest.raises(ValueError, match="not Ed25519"):
        Authority().issue(request.public_bytes(PEM), LAPTOP)


def test_bad_input_is_named():
    authority = Authority()
    with pytest.raises(ValueError, match="not a certificate signing request"):
        authority.issue(b"junk", LAPTOP)
    with pytest.raises(ValueError, match="1 to 64 bytes"):
        authority.credentials(replace(LAPTOP, name="x" * 65))
    with pytest.raises(ValueError, match="not a certificate"):
        identity_of(ssl.DER_cert_to_PEM_cert(b"junk").encode())
    with pytest.raises(ValueError, match="names no device"):
        identity_of(authority.certificate_pem)
    with pytest.raises(ValueError, match="private key"):
        signing_request(b"junk")


def test_credentials_do_not_print_their_key():
    assert "PRIVATE" not in repr(Authority().credentials(LAPTOP))
