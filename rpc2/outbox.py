"""Chooses the next frame to send: by priority, and in turn among the queues of one priority."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from rpc2.frames import Kind, header
from rpc2.procedures import Priority


@dataclass(eq=False, slots=True)
class Message:
    kind: Kind
    call: int
    data: bytes = b""
    compressed: bool = False
    on_sent: Callable[[], None] | None = None
    sent_bytes: int = 0


class Queue:
    """Messages that leave in order. A held queue keeps them until it is released."""

    def __init__(self, outbox: "Outbox", priority: Priority, held: bool = False) -> None:
        self.priority = priority
        self.size_bytes = 0
        self._outbox = outbox
        self._held = held
        self._messages: deque[Message] = deque()

    def put(self, message: Message) -> None:
        self._messages.append(message)
        self.size_bytes += len(message.data)
        self._take_turn()

    def release(self) -> None:
        self._held = False
        self._take_turn()

    def remove(self, message: Message) -> None:
        self._messages.remove(message)
        self.size_bytes -= len(message.data)
        self._take_turn()

    def clear(self) -> None:
        self._messages.clear()
        self.size_bytes = 0
        self._take_turn()

    @property
    def head_bytes(self) -> int:
        return len(self._messages[0].data)

    def cut(self, limit_bytes: int) -> tuple[bytes, memoryview]:
        """Take the header and the payload of the next frame."""
        message = self._messages[0]
        payload = memoryview(message.data)[message.sent_bytes : message.sent_bytes + limit_bytes]
        message.sent_bytes += len(payload)
        more = message.sent_bytes < len(message.data)
        if not more:
            self.remove(message)
            if message.on_sent:
                message.on_sent()
        size_bytes = len(payload)
        head = header(
            message.kind, message.call, size_bytes, self.priority, more, message.compressed
        )
        return head, payload

    def _take_turn(self) -> None:
        self._outbox.mark(self, ready=bool(self._messages) and not self._held)


class Outbox:
    def __init__(self, on_ready: Callable[[], None]) -> None:
        self._on_ready = on_ready
        self._turns: list[dict[Queue, None]] = [{} for _ in Priority]

    def __bool__(self) -> bool:
        return any(self._turns)

    def mark(self, queue: Queue, ready: bool) -> None:
        turns = self._turns[queue.priority]
        if not ready:
            turns.pop(queue, None)
        elif queue not in turns:
            turns[queue] = None
            self._on_ready()

    def next_queue(self) -> Queue | None:
        for turns in self._turns:
            for queue in turns:
                return self._to_back(queue)
        return None

    def next_urgent_queue(self, limit_bytes: int) -> Queue | None:
        """A foreground queue whose next message is small."""
        for queue in self._turns[Priority.FOREGROUND]:
            if queue.head_bytes <= limit_bytes:
                return self._to_back(queue)
        return None

    def _to_back(self, queue: Queue) -> Queue:
        turns = self._turns[queue.priority]
        turns[queue] = turns.pop(queue)
        return queue
