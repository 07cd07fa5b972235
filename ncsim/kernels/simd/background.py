"""Compiling on a core that would be idle, in another process, which leaves the result in the cache."""

import atexit
import contextlib
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from typing import Any

from ncsim.support import notices
from ncsim.support.cache import cache_root
from ncsim.support.threads import get_num_threads

_SCRIPT = """
import pickle, sys
sys.path[:], call = pickle.load(sys.stdin.buffer)
from ncsim.support import notices
function, arguments = pickle.loads(call)
with notices.listening(lambda text: print(text, flush=True)):
    function(*arguments)
"""


def in_background(function: Callable[..., object], *arguments: Any) -> threading.Thread | None:
    """Start a call, unless there is no core or no cache for it. Return the thread that passes on its notices.

    The process ends with this one. If it fails, nothing is lost: whoever needs the code compiles it.
    """
    with contextlib.suppress(OSError):
        cache_root().mkdir(parents=True, exist_ok=True)
        if get_num_threads() > 1 and os.access(cache_root(), os.W_OK):
            call = pickle.dumps((sys.path, pickle.dumps((function, arguments))))
            pipes: dict[str, Any] = {
                "stdin": subprocess.PIPE,
                "stdout": subprocess.PIPE,
                "stderr": subprocess.DEVNULL,
            }
            process = subprocess.Popen([sys.executable, "-P", "-c", _SCRIPT], **pipes)
            atexit.register(process.kill)
            thread = threading.Thread(target=_attend, args=(process, call), daemon=True)
            thread.start()
            return thread
    return None


def _attend(process: Any, call: bytes) -> None:
    with contextlib.suppress(OSError), process:
        process.stdin.write(call)
        process.stdin.close()
        for line in process.stdout:
            notices.announce(line.decode(errors="replace").strip())
