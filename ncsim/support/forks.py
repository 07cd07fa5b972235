"""A fork copies no threads, so a child of a process in which TensorFlow has started would wait for ever."""

import os
import sys

from ncsim.support.checks import InputError

_forked = False


def watch_for_forks() -> None:
    """Note, in each child of a fork, whether TensorFlow had started by then."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_note)


def refuse_forked() -> None:
    """Refuse to use TensorFlow where it would hang."""
    if _forked:
        raise InputError(
            "this process was forked after TensorFlow had started, and would hang: start processes with "
            'multiprocessing.get_context("spawn"), or let a campaign start them with --workers (workers=)'
        )


def _note() -> None:
    global _forked
    contexts = sys.modules.get("tensorflow.python.eager.context")
    _forked = contexts is not None and getattr(contexts.context_safe(), "_initialized", False)
