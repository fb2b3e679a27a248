"""The transactions of this laptop, in the cache's database so that they change with its log."""

from collections.abc import Callable, Iterable, Iterator

from msgspec import Raw, msgpack
from msgspec.structs import replace

from cluster.host.database import FormatError
from cluster.volume.objects import Content
from venus_agent.cache.store import Cache
from venus_agent.control.messages.transactions import State
from venus_agent.errors import CommandError
from venus_agent.transactions.model import Transaction, Version

FORMAT_VERSION = 1
KEPT_FINISHED = 100

_PREFIX = "transaction "


class Ledger:
    def __init__(self, cache: Cache) -> None:
        self.listeners: list[Callable[[], None]] = []
        self._cache = cache
        self._db = cache.database
        self._all: dict[int, Transaction] = {}
        self._load()
        self._db.on_reset.append(self._load)
        cache.evictor.pinned.append(self._contents)

    def all(self) -> list[Transaction]:
        return list(self._all.values())

    def having(self, *states: State) -> list[Transaction]:
        return [each for each in self._all.values() if each.state in states]

    def is_live(self, id: int) -> bool:
        return id in self._all and not self._all[id].state.is_final

    def get(self, id: int) -> Transaction:
        if id not in self._all:
            raise CommandError(f"there is no transaction {id}: see `venus txn list`")
        return self._all[id]

    def next_id(self) -> int:
        return max(self._all, default=0) + 1

    def put(self, transaction: Transaction) -> Transaction:
        with self._db:
            if transaction.state.is_final:
                invocation = replace(transaction.invocation, environment={})
                inputs, outputs = map(_names_only, (transaction.inputs, transaction.outputs))
                transaction = replace(
                    transaction, invocation=invocation, parts=(), inputs=inputs, outputs=outputs
                )
                finished = [id for id, each in self._all.items() if each.state.is_final]
                for id in finished[:-KEPT_FINISHED]:
                    self._db.write("DELETE FROM facts WHERE name = ?", (_name(id),))
                    del self._all[id]
            self._db.set_fact(_name(transaction.id), (FORMAT_VERSION, transaction))
        self._all[transaction.id] = transaction
        for version in transaction.outputs:
            if version.object:
                self._cache.evictor.pin(version.object.content)
        for listener in self.listeners:
            listener()
        return transaction

    def note(self, id: int, output: Version) -> None:
        """Keeps an output of a running transaction, in case the run is cut short."""
        self._db.set_fact(f"{_notes(id)}{output.path.hex()}", output)

    def take_notes(self, id: int) -> tuple[Version, ...]:
        """Part of a change."""
        rows = self._beneath(_notes(id))
        self._db.write("DELETE FROM facts WHERE name > ?1 AND name < ?1 || '~'", (_notes(id),))
        return tuple(msgpack.decode(body, type=Version) for body in rows)

    def _beneath(self, prefix: str) -> list[bytes]:
        sql = "SELECT value FROM facts WHERE name > ?1 AND name < ?1 || '~' ORDER BY name"
        return [body for (body,) in self._db.rows(sql, (prefix,))]

    def _load(self) -> None:
        self._all.clear()
        for body in self._beneath(_PREFIX):
            version, encoded = msgpack.decode(body, type=tuple[int, Raw])
            if version > FORMAT_VERSION:
                raise FormatError("the saved transactions are of a newer release: upgrade Venus")
            transaction = msgpack.decode(encoded, type=Transaction)
            self._all[transaction.id] = transaction
        for listener in self.listeners:
            listener()

    def _contents(self) -> Iterator[Content]:
        for transaction in self._all.values():
            if not transaction.state.is_final:
                yield from (each.object.content for each in transaction.outputs if each.object)


def _name(id: int) -> str:
    return f"{_PREFIX}{id:012}"


def _notes(id: int) -> str:
    return f"output of transaction {id} "


def _names_only(versions: Iterable[Version]) -> tuple[Version, ...]:
    return tuple(replace(each, object=None) for each in versions)
