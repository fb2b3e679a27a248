"""What is enforced on every request."""

from collections.abc import Callable

from django.contrib.auth.views import redirect_to_login
from django.core.exceptions import PermissionDenied
from django.http import HttpRequest, HttpResponse, JsonResponse
from django.urls import reverse
from django_htmx.http import HttpResponseClientRedirect

from webadmin.accounts.tokens import user_for_token
from webadmin.core.access import Audience, rule_of
from webadmin.core.api import NAMESPACE, TOKEN_NEEDED

Handler = Callable[[HttpRequest], HttpResponse]

_POLICY = (
    "default-src 'self'; img-src 'self' data:; style-src 'self' 'unsafe-inline'; "
    "base-uri 'none'; form-action 'self'; frame-ancestors 'none'"
)


def content_security_policy(respond: Handler) -> Handler:
    """No inline script, and nothing from another host. A view may set a policy of its own."""

    def middleware(request: HttpRequest) -> HttpResponse:
        response = respond(request)
        response.setdefault("Content-Security-Policy", _POLICY)
        response.setdefault("Cache-Control", "no-store")
        return response

    return middleware


class AccessMiddleware:
    """Applies each view's `allow`."""

    def __init__(self, respond: Handler) -> None:
        self._respond = respond

    def __call__(self, request: HttpRequest) -> HttpResponse:
        return self._respond(request)

    def process_view(self, request: HttpRequest, view: object, *_: object) -> HttpResponse | None:
        if request.resolver_match and request.resolver_match.namespace == NAMESPACE:
            return None  # one path has a route for each method, so `core.api` judges these
        if (rule := rule_of(view)) is None:
            raise PermissionDenied("This page does not say who may see it, so nobody may.")
        if rule.audience is Audience.ANYONE:
            return None
        if rule.by_token:
            scheme, _space, secret = request.headers.get("Authorization", "").partition(" ")
            if scheme.lower() != "bearer" or not (user := user_for_token(secret)):
                challenge = {"WWW-Authenticate": "Bearer"}
                return JsonResponse({"detail": TOKEN_NEEDED}, status=401, headers=challenge)
            request.user = user
        elif not request.user.is_authenticated:
            if request.headers.get("HX-Request"):  # or the login form would land in a fragment
                return HttpResponseClientRedirect(reverse("accounts:login"))
            return redirect_to_login(request.get_full_path())
        if not rule.audience.admits(request.user):
            raise PermissionDenied(f"This needs the role of {rule.audience.name.lower()}.")
        return None
