"""Work in the background, which gives the widget back within a second of being told to stop.

Most work ends at its next checkpoint. A step that has none, such as loading TensorFlow, compiling, or a call of a
user's part, goes on unseen until it reaches one. It then stores nothing, and the next task waits for that.
"""

import threading
from collections.abc import Callable

from ncsim.support import notices, stopping

_GRACE_SECONDS = 1.0


class Task:
    """Does ``work`` once the task before has left its thread, and gives ``say`` its progress.

    Attributes:
        stop: set it to end the work.
        outcome: the text that the work returned or the error that it raised; ``None`` if it was stopped.
        ended, gone: set after the call of ``end``, and once the work has left its thread.
    """

    def __init__(self, work: Callable[[], str], say: Callable[[str], object], before: "Task | None") -> None:
        self._work, self._say = work, say
        self.stop, self.ended, self.gone = threading.Event(), threading.Event(), threading.Event()
        self._turn: threading.Event | None = before.gone if before else None
        self.outcome: str | Exception | None = None

    def start(self, end: Callable[["Task"], object]) -> None:
        """Start the work, and call ``end`` when it is over or given up."""
        threading.Thread(target=self._do, daemon=True).start()
        threading.Thread(target=self._watch, args=(end,), daemon=True).start()

    def _do(self) -> None:
        try:
            if self._turn and not self._turn.wait(_GRACE_SECONDS):
                self._tell("Waiting for a step of the earlier work that cannot be stopped.")
                self._turn.wait()
            with stopping.attended(self._attend), notices.listening(self._tell):
                stopping.checkpoint()
                self.outcome = self._work()
        except stopping.Stopped:
            pass
        except Exception as error:  # In a thread it would reach nobody.
            self.outcome = error
        finally:
            self.gone.set()

    def _watch(self, end: Callable[["Task"], object]) -> None:
        while not (self.gone.wait(0.05) or self.stop.is_set()):
            pass
        self.gone.wait(_GRACE_SECONDS)
        try:
            end(self)
        finally:
            self.ended.set()

    def _attend(self, doing: str) -> None:
        if self.stop.is_set():
            raise stopping.Stopped
        self._tell(doing)

    def _tell(self, text: str) -> None:
        if text and not self.stop.is_set():
            self._say(text)
