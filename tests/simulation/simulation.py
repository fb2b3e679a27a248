"""Runs one plan on the real Venus, Vice and rpc2, heals everything, and judges what is left."""

import asyncio
import errno
import logging
import os
import random
from contextlib import suppress
from dataclasses import replace as with_fields
from functools import partial

from msgspec.structs import replace

from cluster.protocol.configuration import VolumeLocation, VolumeSettings
from cluster.protocol.control import CONFIGURE
from cluster.volume.objects import Kind
from rpc2 import LinkDown, Refused
from tests.cluster.server.rig import HASTY, OPEN_ACL, SETTINGS, VOLUME, Rig
from tests.simulation import checks, clock, laptop
from tests.simulation.faults import FAULTS
from tests.simulation.ledger import Ledger, Violation
from tests.simulation.monitor import Monitor
from tests.simulation.operations import OPERATIONS, Turn
from tests.simulation.workstation import Workstation
from venus_agent.settings import KIB

NESTED = 2
_READING = (
    "read",
    "read_all",
    "read_archives",
    "sync",
    "set_mode",
    "hoard",
    "evict",
    "drop_kernel_caches",
)
_PATIENCE_S = 900
"""For any one operation, and for the cluster to come to rest."""
_USUAL_ERRORS = {
    *(errno.ENOENT, errno.EEXIST, errno.ENOTDIR, errno.EISDIR, errno.ENOTEMPTY, errno.EINVAL),
    *(errno.EXDEV, errno.EBUSY, errno.EPERM, errno.ENXIO, errno.ETIMEDOUT, errno.ESTALE),
}


class Simulation(Rig):
    def __init__(self, plan, trace):
        super().__init__(plan.seed)
        self.plan = plan
        self.trace = trace
        self.ledger = Ledger()
        self.operations = {name: function for name, (function, _) in OPERATIONS.items()}
        self.backups = {}
        self.last_full_backup = None
        self.may_conflict = not plan.has_lone_writer
        self.has_lost_a_disk = False
        self.has_dropped_newest_replica = False
        """A VSG was left with only outdated copies, which the control plane would refuse."""
        self.is_redundant = False
        """Since a disk was lost or a VSG changed, all replicas and atlases have been in step."""
        self._has_filled_a_laptop = False
        self.monitor = Monitor(self)

    @property
    def volume_ids(self):
        return [volume.location.id for volume in self.configuration.volumes]

    def note(self, detail, line=-1):
        """Adds to the trace's last line, and gives the detail back."""
        self.trace[line] += f" {detail}"
        return detail

    async def run(self):
        await self._set_up()
        for step in self.plan.steps:
            await asyncio.sleep(step.pause_s)
            self._watch()
            await self._take(step)
        await self._come_to_rest()
        await self._judge()

    async def heal(self):
        self.topology.heal()
        self.world.doomed_replies.clear()
        for each in self.laptops:
            each.free_disk()
        for server in self.servers:
            server.disk.capacity_bytes = None
            if server.vice is None:
                await server.start()
        await self.push_configuration()

    async def push_configuration(self, only=None):
        """Servers that are out of reach hear from their peers, or at the next healing."""
        for server in self.servers:
            if (
                server.vice
                and server.vice.status().configuration_number != self.configuration.number
            ):
                with suppress(LinkDown, Refused, TimeoutError):
                    async with asyncio.timeout(1):
                        control = await self.control(server)
                        await control.call(CONFIGURE, self.configuration)
                        control.connection.close()

    async def move(self, volume_id, vsg):
        staying, leaving = [], []
        for server in self.servers:
            if (replica := self.replica_on(server.name, volume_id)) and replica.is_whole:
                (staying if server.name in vsg else leaving).append(replica.header.digest)
        settings = next(v for v in self.configuration.volumes if v.location.id == volume_id)
        may_serve = staying or set(vsg) & set(settings.founders)  # a blank founder starts empty
        self.has_dropped_newest_replica |= bool(may_serve and set(leaving) - set(staying))
        volumes = (
            replace(each, location=replace(each.location, vsg=vsg))
            if each.location.id == volume_id
            else each
            for each in self.configuration.volumes
        )
        await self.configure(volumes=tuple(volumes))

    def replica_on(self, name, volume_id):
        server = next(each for each in self.servers if each.name == name)
        return server.vice and server.vice.replica(volume_id)

    def can_spare(self, server):
        vsgs = [volume.location.vsg for volume in self.configuration.volumes]
        return (
            self.is_redundant
            and all(len(vsg) > 1 for vsg in vsgs if server.name in vsg)
            and not any(each.has_settled_for_one for each in self.laptops)
        )

    def clone(self, original):
        twin = self._add_laptop()
        twin.identity, twin.disk = original.identity, original.disk.clone()
        twin.disk.capacity_bytes = None
        original.kernel.fs.may_be_copied()
        self.ledger.let_all_return()  # the twin may send what the original goes on to cancel
        twin.start()

    async def _set_up(self):
        plan, rng = self.plan, self.rng
        members = rng.choice([plan.servers, plan.servers, max(plan.servers - 1, 1)])
        settings = with_fields(
            HASTY if plan.is_hasty else SETTINGS,
            slice_rows=rng.choice([3, 20]),
            replay_records=rng.choice([5, SETTINGS.replay_records, SETTINGS.replay_records]),
        )
        await self.launch(plan.servers, members, settings, history_days=0 if plan.is_hasty else 30)
        if plan.has_nested_volume:
            await self._nest(rng.sample(self.servers, rng.randint(1, plan.servers)))
        for server in self.servers:
            server.disk.latency_s = plan.disk_latency_s
        for _ in range(plan.laptops):
            self._add_laptop().start()
        for each in self.laptops:
            await each.listdir()

    async def _nest(self, members):
        vsg = tuple(server.name for server in members)
        nested = VolumeSettings(VolumeLocation(NESTED, "nested", vsg), OPEN_ACL, founders=vsg)
        await self.configure(volumes=(*self.configuration.volumes, nested))
        control = await self.control(self.servers[0])
        await control.send(control.create("v", kind=Kind.MOUNT_POINT, target=b"%d" % NESTED))
        await self._until(self._why_replicas_differ)

    def _add_laptop(self):
        settings = with_fields(
            laptop.SETTINGS,
            cache_bytes=self.plan.cache_bytes,
            whole_file_bytes=self.rng.choice([100 * KIB, 2048 * KIB]),
            batch_records=self.rng.choice([1, 3, 50]),
            cache_objects=self.rng.choice([3, 1000, 1000]),
            hoard_walk_s=self.rng.choice([2, 600]),
            retry_s=5,
            useless_news_bytes=self.rng.choice([0, 0, 4096]),
        )
        name = f"laptop-{len(self.laptops) + 1}"
        skew_ns = self.rng.choice([0, 86400, -365 * 86400]) * 10**9
        added = Workstation(self, name, self.ledger, settings=settings, skew_ns=skew_ns)
        added.disk.latency_s = self.plan.disk_latency_s
        return added

    async def _take(self, step):
        rng = random.Random(f"{self.plan.seed} {step.number}")
        chosen = self.laptops[step.laptop % len(self.laptops)]
        if step.kind in FAULTS:
            self._log(f"#{step.number} {chosen.name} {step.kind.upper()}")
            self._has_filled_a_laptop |= step.kind == "fill_laptop"
            await FAULTS[step.kind][0](self, chosen, rng)
            self.monitor.after_fault()
            return
        if self.plan.has_lone_writer and step.kind not in _READING:
            chosen = self.laptops[0]
        chosen.work.put_nowait(partial(self._operate, chosen, step, rng))

    async def _operate(self, chosen, step, rng):
        self._log(f"#{step.number} {chosen.name} {step.kind}")
        note = partial(self.note, line=len(self.trace) - 1)
        limit = asyncio.timeout(_PATIENCE_S)
        try:
            async with limit:
                await self.operations[step.kind](Turn(chosen, rng, step.number, self.plan, note))
        except OSError as error:
            if limit.expired():
                raise Violation(f"hang: {step.kind} #{step.number} never returned") from error
            note(errno.errorcode[error.errno])
            is_short = self._has_filled_a_laptop or self.plan.cache_bytes < 2048 * KIB
            if error.errno not in _USUAL_ERRORS and not (error.errno == errno.ENOSPC and is_short):
                raise Violation(f"needless error: {step.kind} #{step.number}: {error}") from error

    def _watch(self):
        for each in self.laptops:
            if each.user.done():
                each.user.result()
        self.monitor.check()
        self.is_redundant = self.is_redundant or (
            all(
                each.venus.servers.atlas.number == self.configuration.number
                for each in self.laptops
            )
            and not self._why_replicas_differ()
        )

    async def _come_to_rest(self):
        """By itself: nobody asks for a sync."""
        self._log("healing")
        await self.heal()
        await asyncio.sleep(0.01)  # for the last fault to be felt
        await self._until(lambda: any(e.is_busy or e.work.qsize() for e in self.laptops) and "busy")
        for each in self.laptops:
            each.stop_metering()
            while each.held:
                await each.held.pop()[0].close()
            await self._save_interrupted_files(each)
        await self._until(self._why_restless)

    async def _save_interrupted_files(self, each):
        """As the status asks the user to. The file need not change."""
        for node in list(each.venus.nodes.open.values()):
            if node.file and node.file.is_interrupted:
                self._log(f"{each.name} saves {node.place.name} again")
                file = await each.kernel.open_node(node.id, os.O_RDWR)
                await file.change(size=(await file.stat()).size)
                await file.close()

    async def _until(self, why_not):
        loop = asyncio.get_running_loop()
        started_s = loop.time()
        while reason := why_not():
            if loop.time() > started_s + _PATIENCE_S / 3:
                raise Violation(f"no end: {reason}")
            await asyncio.sleep(0.05 + min((loop.time() - started_s) / 4, 2))
            self._watch()

    def _why_replicas_differ(self):
        for volume in self.configuration.volumes:
            seen = set()
            for server in self.servers:
                replica = server.vice and server.vice.replica(volume.location.id)
                if server.name not in volume.location.vsg:
                    if replica or not server.vice:
                        return f"{server.name} still holds {volume.location.name}"
                elif not replica or not replica.is_whole:
                    return f"{server.name} has no whole copy of {volume.location.name}"
                else:
                    seen.add(replica.header.digest)
            if len(seen) > 1:
                return f"the replicas of {volume.location.name} differ"
        return ""

    def _why_restless(self):
        if reason := self._why_replicas_differ():
            return reason
        states = self._states()
        for each in self.laptops:
            if each.venus.cache.drafts.all():
                return f"{each.name} has a draft"
            if each.venus.servers.atlas.number != self.configuration.number:
                return f"{each.name} has an old atlas"
            for volume in each.venus.volumes:
                local, session = volume.local, volume.attachment.session
                if len(local.log):
                    waiting = [*local.log.unacknowledged(), *local.log.acknowledged()][0]
                    return f"{each.name} keeps a record: {waiting}"
                if not session or not session.is_validated or volume.attachment.is_stale:
                    return f"{each.name} has not validated"
                if not local.doubts.is_empty():
                    return f"{each.name} has doubts: {local.doubts.page(b'', 5)}"
                for row in checks.stale_rows(local, states[volume.id], each.identity.name):
                    return f"{each.name} has a stale row: {row}"
        return ""

    def _states(self):
        locations = (volume.location for volume in self.configuration.volumes)
        return {at.id: self.replica_on(at.vsg[0], at.id).state for at in locations}

    async def _judge(self):
        for server in self.servers:
            for replica in filter(None, map(server.vice.replica, self.volume_ids)):
                checks.check_replica(server.name, replica)
                if not self.has_lost_a_disk:
                    checks.check_admitted_once(server.name, replica)
                self._log(f"{server.name} has {replica.header.digest.hex()}")
        states = self._states()
        files = [(state, obj) for state in states.values() for obj in checks.files_of(state)]
        self.ledger.check_nothing_lost([obj.content for _, obj in files])
        unreported = [obj.content for state, obj in files if not checks.is_reported(state, obj)]
        self.ledger.check_nothing_returned(unreported)
        conflicts = [place.name for state in states.values() for place in state.conflicts()]
        if conflicts and not self.may_conflict:
            raise Violation(f"false conflict: a lone writer has {conflicts}")
        for each in self.laptops:
            await each.venus.servers.probe()  # a volume that it never used may need another link
            served = checks.served_tree(states, each.identity.name, VOLUME)
            checks.check_equal(f"stale mount: {each.name}", await checks.mounted_tree(each), served)

    def _log(self, line):
        self.trace.append(f"{asyncio.get_running_loop().time():9.4f} {line}")


def run(plan, trace=None, kind=Simulation):
    """Gives the trace. A failure carries a note with the command that replays it."""
    trace = [] if trace is None else trace

    async def main():
        simulation = kind(plan, trace)
        try:
            logging.getLogger().addHandler(simulation.monitor)
            await simulation.run()
        finally:
            logging.getLogger().removeHandler(simulation.monitor)
            await simulation.close()

    try:
        clock.run(main(), limit_s=10 * _PATIENCE_S)
    except Exception as error:
        option = " --transactions" * plan.has_transactions
        error.add_note(f"replay: python -m tests.simulation{option} --seeds {plan.seed} --trace")
        raise
    return trace
