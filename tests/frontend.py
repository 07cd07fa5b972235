"""A stand-in for Jupyter's page, which drives the explorer in a real kernel by the messages that a browser sends."""

import queue
import time
import uuid

from jupyter_client import BlockingKernelClient

_VIEW = "application/vnd.jupyter.widget-view+json"
# A guard against hanging, and no measure of speed: the work that these tests stop would take hours.
_PATIENCE_SECONDS = 240


class Page:
    """Keeps the widgets' states, the explorer that a cell showed last, and all that its status line has said."""

    def __init__(self, manager):
        self.client = BlockingKernelClient()
        self.client.load_connection_info(manager.get_connection_info())
        self.client.start_channels()
        self.client.wait_for_ready(_PATIENCE_SECONDS)
        self.models, self.shown, self.said = {}, None, []
        self._printed, self._done = {}, set()

    def restore(self, shown):
        """Ask for all states, as a page does after a reload."""
        content = {"comm_id": uuid.uuid4().hex, "target_name": "jupyter.widget.control", "data": {}}
        self._send("comm_open", content, {"version": "1.0.0"})
        self._send("comm_msg", {"comm_id": content["comm_id"], "data": {"method": "request_states"}})
        self.wait(lambda: shown in self.models)
        self.shown = shown

    def submit(self, code, cell=None):
        """Queue a cell."""
        content = {"code": code, "silent": False, "stop_on_error": False}
        return self._send("execute_request", content, {"cellId": cell or uuid.uuid4().hex})

    def begin(self, request):
        """Wait for a cell's first output."""
        self.wait(lambda: request in self._printed)

    def output(self, request):
        """Return what a cell has printed or raised, once it has ended."""
        self.wait(lambda: request in self._done)
        return self._printed.get(request, "").strip()

    def run(self, code, cell=None):
        return self.output(self.submit(code, cell))

    def __getitem__(self, description):
        return self.models[self._find(description)]

    def click(self, description, times=1):
        assert not self[description]["disabled"]
        self.said.clear()
        for _ in range(times):
            self._tell(description, {"method": "custom", "content": {"event": "click"}})

    def set(self, description, value):
        self.said.clear()
        labels = self[description].get("_options_labels")
        state = {"value": value} if labels is None else {"index": labels.index(str(value))}
        self._tell(description, {"method": "update", "state": state, "buffer_paths": []})

    def hear(self, text):
        """Return the first status with this text since the last action."""
        self.wait(lambda: any(text in status for status in self.said))
        return next(status for status in self.said if text in status)

    def wait(self, condition):
        end = time.monotonic() + _PATIENCE_SECONDS
        while not condition():
            assert time.monotonic() < end, self.said[-3:]
            try:
                self._read(self.client.get_iopub_msg(timeout=1))
            except queue.Empty:
                continue

    def _send(self, kind, content, metadata=None):
        message = self.client.session.msg(kind, content, metadata=metadata)
        self.client.shell_channel.send(message)
        return message["header"]["msg_id"]

    def _tell(self, description, data):
        self._send("comm_msg", {"comm_id": self._find(description), "data": data})

    def _tree(self, model):
        yield model
        for child in self.models[model].get("children", ()):
            yield from self._tree(child.removeprefix("IPY_MODEL_"))

    def _find(self, description):
        return next(m for m in self._tree(self.shown) if self.models[m].get("description") == description)

    def _read(self, message):
        kind, content, request = (
            message["msg_type"],
            message["content"],
            message["parent_header"].get("msg_id"),
        )
        data = content.get("data", {})
        if kind == "status" and content["execution_state"] == "idle":
            self._done.add(request)
        elif kind == "error" or (kind == "stream" and content["name"] == "stdout"):
            self._printed[request] = self._printed.get(request, "") + content.get(
                "text", content.get("ename")
            )
        elif kind == "execute_result" and _VIEW in data:
            self.shown = data[_VIEW]["model_id"]
        elif "states" in data:
            self.models |= {model: each["state"] for model, each in data["states"].items()}
        elif "state" in data:
            self.models.setdefault(content["comm_id"], {}).update(data["state"])
            text = data["state"].get("value")
            if str(text).startswith("<span") and self.shown and content["comm_id"] in self._tree(self.shown):
                self.said.append(text)
