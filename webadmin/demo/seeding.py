"""Enters the demo's cluster in the database, as an administrator would."""

from pathlib import Path

from django.db import transaction

from cluster.enrolment.membership import FILE_NAME
from cluster.volume import acl
from webadmin.accounts.models import User
from webadmin.accounts.tokens import issue_api_token
from webadmin.demo.plan import ADMIN, Handover, Plan, state_of, user_of
from webadmin.enrolment.admission import issue_token
from webadmin.inventory.changes import create_volume, create_vsg
from webadmin.inventory.models import Device, Server, Volume

_TOKEN_NAME = "demo"


@transaction.atomic
def seed(folder: Path, plan: Plan) -> Handover:
    """Adds what is missing, and makes a token for each member that has yet to join."""
    admin = User.objects.filter(username=ADMIN).first()
    admin = admin or User.objects.create_superuser(ADMIN, plan.admin_password)
    servers = [
        Server.objects.update_or_create(
            name=name, defaults={"listen": plan.listen(name), "addresses": [plan.address(name)]}
        )[0]
        for name in plan.servers
    ]
    if not Volume.objects.exists():
        everyone = (acl.Grant(acl.ANY_USER, acl.ALL),)
        create_volume("root", create_vsg("all-servers", servers), everyone)
    members: list[Server | Device] = [*servers, *map(_device, plan.laptops)]
    admin.api_tokens.filter(name=_TOKEN_NAME).delete()
    return Handover(
        issue_api_token(admin, _TOKEN_NAME)[1],
        {
            member.name: issue_token(member)
            for member in members
            if not (state_of(folder, member.name) / FILE_NAME).exists()
        },
    )


def _device(name: str) -> Device:
    user = User.objects.filter(username=user_of(name)).first()
    user = user or User.objects.create_user(user_of(name))
    return Device.objects.get_or_create(name=name, defaults={"user": user})[0]
