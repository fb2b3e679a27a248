"""Members have no login: each request proves itself. See `cluster.enrolment.exchange`."""

from collections.abc import Callable
from typing import TypeVar

import msgspec
from django.http import HttpRequest, HttpResponse
from django.views.decorators.csrf import csrf_exempt
from django.views.decorators.http import require_POST

from cluster.enrolment.exchange import (
    MAX_QUESTION_BYTES,
    Admission,
    Denial,
    JoinRequest,
    RenewRequest,
)
from webadmin.authority.issuing import sign_answer
from webadmin.core.access import Audience, allow
from webadmin.enrolment import admission

Request = TypeVar("Request", JoinRequest, RenewRequest)


@allow(Audience.ANYONE)
@csrf_exempt
@require_POST
def join(request: HttpRequest) -> HttpResponse:
    return _answer(request, JoinRequest, admission.join)


@allow(Audience.ANYONE)
@csrf_exempt
@require_POST
def renew(request: HttpRequest) -> HttpResponse:
    return _answer(request, RenewRequest, admission.renew)


def _answer(
    request: HttpRequest, shape: type[Request], decide: Callable[[Request], Admission]
) -> HttpResponse:
    question = request.read(MAX_QUESTION_BYTES + 1)
    if len(question) > MAX_QUESTION_BYTES:
        return _json(Denial(f"a request has at most {MAX_QUESTION_BYTES} bytes"), 413)
    try:
        admitted = decide(msgspec.json.decode(question, type=shape))
    except admission.Denied as denial:
        return _json(Denial(str(denial)), 403)
    except (msgspec.DecodeError, ValueError) as error:
        return _json(Denial(f"the request is malformed: {error}"), 400)
    return _json(sign_answer(question, msgspec.json.encode(admitted)), 200)


def _json(body: msgspec.Struct, status: int) -> HttpResponse:
    return HttpResponse(msgspec.json.encode(body), "application/json", status)
