"""Logging in, and one's own password and API tokens."""

from django.contrib import messages
from django.contrib.auth import update_session_auth_hash
from django.contrib.auth import views as auth_views
from django.contrib.auth.forms import AuthenticationForm
from django.core.exceptions import NON_FIELD_ERRORS
from django.http import HttpRequest, HttpResponse
from django.shortcuts import get_object_or_404, redirect, render
from django.urls import reverse
from django.views.decorators.http import require_POST, require_safe

from webadmin.accounts import people
from webadmin.accounts.forms import THROTTLED, LoginForm, OwnPasswordForm, TokenForm
from webadmin.accounts.tokens import tokens_managed_by
from webadmin.audit.log import audit
from webadmin.core.access import Audience, allow, user_of
from webadmin.core.editing import Cleaned, form_page, posted


@allow(Audience.ANYONE)
class Login(auth_views.LoginView):
    template_name = "accounts/login.html"
    form_class = LoginForm

    def form_valid(self, form: AuthenticationForm) -> HttpResponse:
        audit(form.get_user(), "logged in as", form.get_user())
        return super().form_valid(form)

    def form_invalid(self, form: AuthenticationForm) -> HttpResponse:
        response = super().form_invalid(form)
        if form.has_error(NON_FIELD_ERRORS, THROTTLED):
            response.status_code = 429
        return response


@allow(Audience.USER)
class Logout(auth_views.LogoutView):
    pass


@allow(Audience.USER)
def password(request: HttpRequest) -> HttpResponse:
    user, form = user_of(request), OwnPasswordForm(posted(request))

    def act(cleaned: Cleaned) -> HttpResponse:
        form.authenticate(request, user)
        people.set_password(user, user, cleaned["password"])
        update_session_auth_hash(request, user)
        messages.success(request, "Your password was changed, and your other sessions ended.")
        return redirect("overview:overview")

    return form_page(request, form, act, title="Change your password", submit="Change it")


@allow(Audience.USER)
@require_safe
def tokens(request: HttpRequest) -> HttpResponse:
    return _tokens_page(request)


@allow(Audience.USER)
def add_token(request: HttpRequest) -> HttpResponse:
    def act(cleaned: Cleaned) -> HttpResponse:
        _, secret = people.add_token(user_of(request), cleaned["name"], cleaned["days"])
        return _tokens_page(request, secret)

    return form_page(
        request,
        TokenForm(posted(request)),
        act,
        title="Create an API token",
        explanation="It can do whatever you can.",
        submit="Create",
        cancel_url=reverse("accounts:tokens"),
    )


@allow(Audience.USER)
@require_POST
def revoke_token(request: HttpRequest, pk: int) -> HttpResponse:
    token = get_object_or_404(tokens_managed_by(user_of(request)), pk=pk)
    people.revoke_token(user_of(request), token)
    messages.success(request, f"The token {token} was revoked.")
    return redirect("accounts:tokens" if token.user == request.user else token.user)


def _tokens_page(request: HttpRequest, secret: str = "") -> HttpResponse:
    context = {"tokens": user_of(request).api_tokens.all(), "secret": secret}
    return render(request, "accounts/tokens.html", context)
