from django.contrib import messages
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect
from django.urls import reverse

from webadmin.accounts import people
from webadmin.accounts.filters import GroupFilter
from webadmin.accounts.forms import GroupForm, MembersForm
from webadmin.accounts.models import Group
from webadmin.accounts.tables import GroupTable
from webadmin.core.access import Audience, allow, user_of
from webadmin.core.editing import Cleaned, confirm_page, form_page, posted
from webadmin.core.names import page_subject
from webadmin.core.views import ListPage


@allow(Audience.VIEWER)
class GroupList(ListPage):
    title = "Groups"
    template_name = "accounts/groups.html"
    empty_text = "No groups yet. Create one to name several users in one line of an ACL."
    queryset = Group.objects.prefetch_related("members")
    table_class = GroupTable
    filterset_class = GroupFilter


@allow(Audience.ADMINISTRATOR)
def add(request: HttpRequest) -> HttpResponse:
    def act(cleaned: Cleaned) -> HttpResponse:
        people.add_group(user_of(request), cleaned["name"], cleaned["members"])
        return redirect("accounts:groups")

    form, back = GroupForm(posted(request)), reverse("accounts:groups")
    return form_page(request, form, act, title="Create a group", submit="Create", cancel_url=back)


@allow(Audience.ADMINISTRATOR)
def edit(request: HttpRequest, name: str) -> HttpResponse:
    group = page_subject(Group.objects.all(), name)

    def act(cleaned: Cleaned) -> HttpResponse:
        people.set_members(user_of(request), group, cleaned["members"])
        return redirect("accounts:groups")

    form = MembersForm(posted(request), initial={"members": group.members.all()})
    back = reverse("accounts:groups")
    return form_page(request, form, act, title=f"Members of {name}", cancel_url=back)


@allow(Audience.ADMINISTRATOR)
def delete(request: HttpRequest, name: str) -> HttpResponse:
    group = page_subject(Group.objects.all(), name)

    def act() -> HttpResponse:
        people.delete_group(user_of(request), group)
        messages.success(request, f"{name} was deleted.")
        return redirect("accounts:groups")

    return confirm_page(
        request,
        act,
        title=f"Delete {name}",
        explanation="Its members lose the rights that ACLs give this group, and regain any that "
        "they deny it. The ACL lines stay, and a new group of this name would inherit them.",
        submit="Delete the group",
        cancel_url=reverse("accounts:groups"),
    )
