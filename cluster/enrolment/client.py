"""The member's side of enrolment. These calls block."""

import http.client
import secrets
import ssl
from contextlib import closing
from pathlib import Path
from urllib.parse import urlsplit

import msgspec

from cluster.enrolment import exchange
from cluster.enrolment.errors import EnrolmentError
from cluster.enrolment.exchange import Admission, Answer, Denial, JoinRequest, RenewRequest
from cluster.enrolment.membership import FILE_NAME, Membership, load, store
from cluster.enrolment.private_files import write_private
from cluster.enrolment.tokens import Token, check_admin_url
from rpc2 import certificates
from rpc2.identity import Credentials, Role

_TIMEOUT_S = 30
_NONCE_BYTES = 16
_PENDING_KEY = "joining.key"
_WRONG_ROLE = {
    Role.DEVICE: "this token is for a laptop: give it to `venus join`, or get a server's token",
    Role.SERVER: "this token is for a server: give it to `vice join`, or get a laptop's token",
}


def join(token: str, folder: Path, role: Role) -> Membership:
    """May be run again with the same token if the answer was lost."""
    ticket = Token.decode(token)
    if ticket.role is not role:
        raise EnrolmentError(_WRONG_ROLE[ticket.role])
    key_pem = _key_for_joining(folder)
    request_pem = certificates.signing_request(key_pem)
    key = exchange.token_key(ticket.secret)
    request = JoinRequest(
        exchange.token_id(key),
        request_pem,
        exchange.proof(key, request_pem),
        secrets.token_bytes(_NONCE_BYTES),
    )
    membership = _ask(ticket.admin_url, exchange.JOIN_PATH, request, ticket.fingerprint, key_pem)
    store(folder, membership)
    (folder / _PENDING_KEY).unlink(missing_ok=True)
    return membership


def renew(folder: Path) -> Membership:
    """The key and the serial stay the same, so the old certificate outlives a lost answer."""
    old = load(folder)
    key_pem = old.credentials.key_pem
    request = RenewRequest(
        old.identity.serial,
        certificates.signing_request(key_pem),
        secrets.token_bytes(_NONCE_BYTES),
    )
    fingerprint = certificates.fingerprint(old.credentials.authority_pem)
    membership = _ask(old.admin_url, exchange.RENEW_PATH, request, fingerprint, key_pem)
    store(folder, membership)
    return membership


def _key_for_joining(folder: Path) -> bytes:
    """The key is on disk before the token is spent on it."""
    path = folder / _PENDING_KEY
    try:
        if (folder / FILE_NAME).exists():
            name = load(folder).identity.name
            raise EnrolmentError(f"{folder} has already joined, as {name}: use another --state")
        if not path.exists():
            write_private(path, certificates.new_key())
        key_pem = path.read_bytes()
        certificates.signing_request(key_pem)
    except OSError as error:
        raise EnrolmentError(f"cannot write in {folder}: {error.strerror}") from None
    except ValueError:
        raise EnrolmentError(f"{path} is damaged: remove it and join again") from None
    return key_pem


def _ask(
    url: str, path: str, request: JoinRequest | RenewRequest, fingerprint: bytes, key_pem: bytes
) -> Membership:
    question = msgspec.json.encode(request)
    status, body = _post(url, path, question)
    try:
        if status != http.HTTPStatus.OK:
            raise EnrolmentError(msgspec.json.decode(body, type=Denial).error)
        answer = msgspec.json.decode(body, type=Answer)
        is_pinned = certificates.fingerprint(answer.authority_pem) == fingerprint
        if not (is_pinned and exchange.is_signed(answer, question)):
            raise EnrolmentError(
                f"the answer from {url} is not signed by this cluster's authority: "
                "ask an administrator whether that is the right address"
            )
        admission = msgspec.json.decode(answer.admission, type=Admission)
    except (msgspec.DecodeError, ValueError):
        message = f"{url} did not answer as a Codetta admin does (HTTP {status}): try again later"
        raise EnrolmentError(message) from None
    credentials = Credentials(answer.authority_pem, admission.certificate_pem, key_pem)
    return Membership(
        credentials, url, admission.servers, admission.listen, admission.renew_after_s
    )


def _post(url: str, path: str, body: bytes) -> tuple[int, bytes]:
    try:
        with closing(_connection(url)) as connection:
            connection.request("POST", f"/{path}", body, {"Content-Type": "application/json"})
            response = connection.getresponse()
            return response.status, response.read(exchange.MAX_ANSWER_BYTES)
    except ValueError as error:
        raise EnrolmentError(str(error)) from None
    except (OSError, http.client.HTTPException) as error:
        cause = getattr(error, "strerror", None) or str(error)
        message = f"cannot reach the admin at {url} ({cause.lower()}): try again when it is up"
        raise EnrolmentError(message) from None


def _connection(url: str) -> http.client.HTTPConnection:
    check_admin_url(url)
    parts = urlsplit(url)
    if parts.scheme == "http":
        return http.client.HTTPConnection(parts.netloc, timeout=_TIMEOUT_S)
    # The pinned authority's signature is what proves the admin: see `exchange`.
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    return http.client.HTTPSConnection(parts.netloc, timeout=_TIMEOUT_S, context=context)
