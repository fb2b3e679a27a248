"""The REST API's frame. An app adds routes through a `router = Router()` in its `api` module."""

from collections.abc import Callable, Iterable
from importlib.metadata import version
from typing import Annotated, Any

import ninja
from django.core.exceptions import PermissionDenied, ValidationError
from django.http import Http404, HttpRequest, HttpResponse
from ninja.errors import AuthenticationError, HttpError
from ninja.security import HttpBearer
from pydantic import BaseModel, ConfigDict, StringConstraints

from webadmin.accounts.models import User
from webadmin.accounts.tokens import user_for_token
from webadmin.core.access import Audience, rule_of

NAMESPACE = "api"
TOKEN_NEEDED = "Send a valid, unexpired API token as `Authorization: Bearer TOKEN`."

Text = Annotated[str, StringConstraints(pattern=r"^[^\x00]*$")]
"""For input. PostgreSQL can neither store a NUL nor look one up."""


class Input(BaseModel):
    """A misspelt field is refused, and not passed over."""

    model_config = ConfigDict(extra="forbid")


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
        status = getattr(error, "status", 422)  # a subclass may know better
        return api.create_response(request, {"detail": " ".join(causes)}, status=status)

    @api.exception_handler(Http404)
    @api.exception_handler(PermissionDenied)
    def refuse(request: HttpRequest, error: Exception) -> HttpResponse:
        status = 404 if isinstance(error, Http404) else 403
        return api.create_response(request, {"detail": str(error)}, status=status)

    for router in routers:
        api.add_router("", router)
    return api
