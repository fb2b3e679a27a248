from django.contrib import messages
from django.contrib.auth import update_session_auth_hash
from django.db.models import Count
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect, render
from django.urls import reverse
from django.views.decorators.http import require_safe

from cluster.commands import plural
from webadmin.accounts import people
from webadmin.accounts.filters import UserFilter
from webadmin.accounts.forms import PasswordForm, ProfileForm, UserForm
from webadmin.accounts.models import RoleDescription, User, users_visible_to
from webadmin.accounts.tables import UserTable
from webadmin.core.access import Audience, allow, user_of
from webadmin.core.editing import Cleaned, confirm_page, form_page, posted
from webadmin.core.names import page_subject
from webadmin.core.views import ListPage


@allow(Audience.VIEWER)
class UserList(ListPage):
    title = "Users"
    template_name = "accounts/users.html"
    queryset = (
        User.objects.annotate(laptops=Count("devices"))
        .prefetch_related("groups")
        .order_by("username")
    )
    table_class = UserTable
    filterset_class = UserFilter
    extra_context = {"roles": RoleDescription.objects.all}


@allow(Audience.USER)
@require_safe
def detail(request: HttpRequest, name: str) -> HttpResponse:
    person = page_subject(users_visible_to(user_of(request)), name, "username")
    return render(request, "accounts/user.html", {"person": person})


@allow(Audience.ADMINISTRATOR)
def add(request: HttpRequest) -> HttpResponse:
    form = UserForm(posted(request))

    def act(cleaned: Cleaned) -> HttpResponse:
        name, password = cleaned["username"], cleaned["password"]
        return redirect(people.add_user(user_of(request), name, form.profile(), password))

    cancel_url = reverse("accounts:users")
    return form_page(request, form, act, title="Add a user", submit="Add", cancel_url=cancel_url)


@allow(Audience.ADMINISTRATOR)
def edit(request: HttpRequest, name: str) -> HttpResponse:
    person = _named(name)
    form = ProfileForm(posted(request), initial=vars(people.profile_of(person)))

    def act(cleaned: Cleaned) -> HttpResponse:
        people.change_user(user_of(request), person, form.profile())
        return redirect(person)

    return form_page(request, form, act, title=f"Edit {name}", cancel_url=person.get_absolute_url())


@allow(Audience.ADMINISTRATOR)
def password(request: HttpRequest, name: str) -> HttpResponse:
    person = _named(name)

    def act(cleaned: Cleaned) -> HttpResponse:
        people.set_password(user_of(request), person, cleaned["password"])
        update_session_auth_hash(request, person)
        messages.success(request, f"{name} has a new password.")
        return redirect(person)

    return form_page(
        request,
        PasswordForm(posted(request)),
        act,
        title=f"Set the password of {name}",
        explanation="Their sessions end. Their laptops and API tokens go on working.",
        cancel_url=person.get_absolute_url(),
    )


@allow(Audience.ADMINISTRATOR)
def delete(request: HttpRequest, name: str) -> HttpResponse:
    person = _named(name)

    def act() -> HttpResponse:
        people.delete_user(user_of(request), person)
        messages.success(request, f"{name} was deleted.")
        return redirect("accounts:users")

    return confirm_page(
        request,
        act,
        typing=name,
        title=f"Delete {name}",
        explanation=f"This revokes {plural(person.devices.count(), 'laptop')}, with any work not "
        "yet sent, and all their API tokens. Their files stay. So do ACL lines that name them, "
        "which a new user of this name would inherit. Disabling the user can be undone.",
        submit="Delete the user",
        cancel_url=person.get_absolute_url(),
    )


def _named(name: str) -> User:
    return page_subject(User.objects.all(), name, "username")
