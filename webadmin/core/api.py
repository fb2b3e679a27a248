"""The REST API's frame. An app adds routes through a `router = Router()` in its `api` module."""

from collections.abc import Callable, Iterable
from importlib.metadata import version
from typing import Any

import ninja
from django.core.exceptions import ValidationError
from django.http import HttpRequest, HttpResponse
from ninja.errors import AuthenticationError, HttpError
from ninja.security import HttpBearer

from webadmin.accounts.models import User
from webadmin.accounts.tokens import user_for_token
from webadmin.core.access import Audience, rule_of

NAMESPACE = "api"
TOKEN_NEEDED = "Send a valid, unexpired API token as `Authorization: Bearer TOKEN`."


class TokenAuth(HttpBearer):
    def __init__(self, audience: Audience | None) -> None:
        super().__init__()
        self.audience = audience

    def authenticate(self, request: HttpRequest, token: str) -> User | None:
        if (user := user_for_token(token)) is None:
            return None
        if self.audience is None:
            raise HttpError(403, "This route does not say who may use it, so nobody may.")
        require(self.audience, user)
        request.user = user
        return user


class Router(ninja.Router):
    """Applies each route's `allow`, before its input is read."""

    def add_api_operation(
        self, path: str, methods: list[str], view_func: Callable[..., Any], **options: Any
    ) -> None:
        rule = rule_of(view_func)
        audience = rule.audience if rule else None
        options["auth"] = None if audience is Audience.ANYONE else TokenAuth(audience)
        super().add_api_operation(path, methods, view_func, **options)


def require(audience: Audience, user: User) -> None:
    if not audience.admits(user):
        raise HttpError(403, f"This needs the role of {audience.name.lower()}.")


def build_api(routers: Iterable[ninja.Router]) -> ninja.NinjaAPI:
    api = ninja.NinjaAPI(
        title="Codetta",
        version=version("codetta"),
        urls_namespace=NAMESPACE,
        auth=TokenAuth(None),
        docs_url=None,  # that page loads its script from another host
    )

    @api.exception_handler(AuthenticationError)
    def ask_for_token(request: HttpRequest, error: Exception) -> HttpResponse:
        response = api.create_response(request, {"detail": TOKEN_NEEDED}, status=401)
        response["WWW-Authenticate"] = "Bearer"
        return response

    @api.exception_handler(ValidationError)
    def explain(request: HttpRequest, error: ValidationError) -> HttpResponse:
        if hasattr(error, "error_dict"):
            causes = [f"{name}: {text}" for name, all in error.message_dict.items() for text in all]
        else:
            causes = error.messages
        return api.create_response(request, {"detail": " ".join(causes)}, status=422)

    for router in routers:
        api.add_router("", router)
    return api
