"""What client and server share: asyncua's event loop, on a thread of its own, and node ids."""

from __future__ import annotations

import asyncio
import logging
import threading
from collections.abc import Coroutine
from typing import TypeVar

from asyncua import ua

T = TypeVar("T")

CLOCK = ua.NodeId(ua.Int32(ua.ObjectIds.Server_ServerStatus_CurrentTime))


class Network:
    """An event loop on its own thread, which keeps sessions alive while the main one computes."""

    def __init__(self) -> None:
        # Its log can quote whole requests, passwords included; we report failures ourselves.
        log = logging.getLogger("asyncua")
        log.handlers, log.propagate = [logging.NullHandler()], False
        self._loop = asyncio.new_event_loop()
        self._loop.set_exception_handler(lambda *_: None)  # its tasks on a lost connection
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    def run(self, work: Coroutine[object, None, T]) -> T:
        future = asyncio.run_coroutine_threadsafe(work, self._loop)
        try:
            return future.result()
        finally:
            future.cancel()

    def close(self) -> None:
        self.run(_cancel_others())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()


async def _cancel_others() -> None:
    tasks = asyncio.all_tasks() - {asyncio.current_task()}
    for task in tasks:
        task.cancel()
    if tasks:
        await asyncio.wait(tasks, timeout=1)


def namespace_of(node: str) -> str | int:
    """Give a node's namespace, as a URI if the node names one, else as an index."""
    parsed = ua.NodeId.from_string(node)
    return getattr(parsed, "NamespaceUri", None) or parsed.NamespaceIndex


def node_id(node: str, namespaces: list[str]) -> ua.NodeId | None:
    """Give a node's id on a server with these namespaces; None if it lacks the one named."""
    parsed, namespace = ua.NodeId.from_string(node), namespace_of(node)
    if isinstance(namespace, int):
        return parsed
    if namespace not in namespaces:
        return None
    return ua.NodeId(parsed.Identifier, ua.Int16(namespaces.index(namespace)))
