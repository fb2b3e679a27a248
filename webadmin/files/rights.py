"""What a person may do in a directory. Servers let the control plane pass, so this is the check."""

from django.core.exceptions import ValidationError

from cluster.volume import acl
from webadmin.accounts.models import User
from webadmin.accounts.principals import names_of
from webadmin.core.access import Audience

NAMES = {
    acl.READ: "read",
    acl.LOOKUP: "list",
    acl.INSERT: "insert",
    acl.DELETE: "delete",
    acl.WRITE: "write",
    acl.LOCK: "lock",
    acl.ADMINISTER: "administer",
}


class Forbidden(ValidationError):
    status = 403


class Rights:
    """Administrators pass every ACL, as they could grant themselves anything. Nobody else does."""

    def __init__(self, user: User) -> None:
        self.user = user
        self._names = None if Audience.ADMINISTRATOR.admits(user) else names_of(user)

    def under(self, grants: acl.Acl) -> int:
        return acl.ALL if self._names is None else acl.rights_of(grants, self._names)


def spelled(rights: int) -> str:
    return ", ".join(name for bit, name in NAMES.items() if rights & bit)


def require(held: int, needed: int, where: str) -> None:
    if lacking := needed & ~held:
        raise Forbidden(f"The ACL of {where} does not let you {spelled(lacking)}.")
