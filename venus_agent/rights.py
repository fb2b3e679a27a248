"""Showing and changing a directory's access list, for `venus acl`."""

from cluster.volume import acl, keys
from cluster.volume.limits import check_acl
from cluster.volume.objects import Kind
from venus_agent.control.messages.history import AccessList, ChangeAcl, Line
from venus_agent.errors import CommandError
from venus_agent.paths import existing, shown
from venus_agent.remote.policy import State
from venus_agent.venus import Venus


async def access_list(venus: Venus, request: ChangeAcl) -> AccessList:
    """Sets the request's lines, if it has any. For a file, gives its directory's list."""
    path = request.path
    volume, _, obj = await existing(venus.volumes, path)
    if obj.kind is not Kind.DIRECTORY:
        folder = path.rpartition(b"/")[0]
        if request.lines:
            raise CommandError(f"only folders have rights: set them on {shown(folder)}")
        return await access_list(venus, ChangeAcl(folder))
    if request.lines:
        if not volume.rights_in(obj) & acl.ADMINISTER:
            raise CommandError(f"changing the rights of {shown(path)} needs the right 'a' there")
        try:
            grants = tuple(
                acl.Grant(line.who, acl.parse_rights(line.rights), line.negative)
                for line in request.lines
            )
            check_acl(grants)
            check_acl(acl.with_grants(() if request.clear else obj.acl, grants))
        except ValueError as cause:
            raise CommandError(str(cause)) from None
        with volume.tree.announcing():
            volume.recorder.set_acl(obj, grants, request.clear)
        if volume.policy.state() is State.CONNECTED:
            await volume.reintegrator.drain()
        for pending in volume.local.log.on_row(keys.object_key(obj.fid)):
            if pending.refusal:
                raise CommandError(f"{pending.refusal.message}: see `venus pending`")
        obj = volume.tree.object(obj.fid) or obj
    lines = [Line(each.who, acl.format_rights(each.rights), each.negative) for each in obj.acl]
    return AccessList(path, lines, acl.format_rights(volume.rights_in(obj)))
