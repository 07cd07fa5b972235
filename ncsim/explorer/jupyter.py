"""What the explorer needs of Jupyter's kernel: interrupts, a click during a cell, and when a cell runs again."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from IPython import get_ipython


@dataclass
class _Made:
    explorer: Any
    arguments: object
    cell: str
    execution: str


_made: list[_Made] = []


def _request() -> dict[str, Any]:
    """Return the message that the kernel is handling, which is empty outside Jupyter."""
    return getattr(getattr(get_ipython(), "kernel", None), "get_parent", dict)()


def is_clicked() -> bool:
    """Return whether the kernel is handling a widget's message, and no cell."""
    return _request().get("msg_type") == "comm_msg"


def hear_at_once(button: Any, action: Callable[[], object]) -> None:
    """Act on a click as it arrives, since a running cell keeps it from the button's callbacks.

    This borrows the hook by which ipykernel's receiving thread asks where to queue a widget's message.
    """
    if route := getattr(button.comm, "_reply_subshell_for", None):

        def peek(data: dict[str, Any], default: object) -> object:
            if data.get("content") == {"event": "click"}:
                action()
            return route(data, default)

        button.comm._reply_subshell_for = peek


def claim(new: Any, arguments: object) -> Any:
    """Return the explorer that an earlier execution of this cell made from the same arguments, or else the new one.

    The cell's output is replaced, so the runs of its other explorers would go on unseen: they stop.
    """
    if (message := _request()).get("msg_type") != "execute_request":
        return new
    # The kernel puts this handler back after each message. Its own ignores an interrupt while no cell runs.
    get_ipython().kernel.saved_sigint_handler = _stop_all
    get_ipython().events.register("post_run_cell", _after_cell)
    cell, execution = message["metadata"].get("cellId") or message["content"]["code"], message["msg_id"]
    arguments = _comparable((type(new), arguments))
    earlier = [made for made in _made if made.cell == cell and made.execution != execution]
    for made in earlier:
        if made.arguments == arguments and made.explorer.comm:
            made.execution = execution
            return made.explorer
    for made in earlier:
        made.explorer.stop()
    _made.append(_Made(new, arguments, cell, execution))
    return new


def _comparable(value: Any) -> object:
    if isinstance(value, dict):
        return {key: _comparable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [*map(_comparable, value)]
    return value.tolist() if isinstance(value, np.ndarray) else value


def _stop_all(*_: object) -> None:
    for made in _made:
        made.explorer.stop()


def _after_cell(result: Any) -> None:
    if isinstance(result and result.error_in_exec, KeyboardInterrupt | asyncio.CancelledError):
        _stop_all()
