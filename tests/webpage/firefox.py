"""The system's Firefox, driven over WebDriver BiDi (w3.org/TR/webdriver-bidi).

Playwright needs a Firefox of its own making. `FirefoxTab` has the few methods of its `Page` that a `Visit` calls.
"""

import json
import os
import re
import shutil
import subprocess
import tempfile
import time
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from types import SimpleNamespace

from websockets.sync.client import connect

MISSING = "no Firefox is on the PATH. Install it, or give its path in BMSIM_FIREFOX"

_PATIENCE = 120  # seconds: for a start on a busy machine
_KEYS = {"Enter": "\ue007", "Tab": "\ue004", "Backspace": "\ue003"}
_PREFERENCES = {
    "network.dns.disabled": True,  # with no proxy either, Firefox cannot call home
    "network.proxy.type": 0,
    "app.normandy.enabled": False,  # nor does it look for experiments
    "app.shield.optoutstudies.enabled": False,
    "nimbus.rollouts.enabled": False,
    "dom.ipc.processPrelaunch.enabled": False,  # one tab needs no spare processes
    "browser.newtab.preload": False,
}


def find_firefox():
    return os.environ.get("BMSIM_FIREFOX") or shutil.which("firefox") or shutil.which("firefox-esr")


@contextmanager
def firefox_tab(noise):
    """What the tab logs, errors included, is added to the list `noise`."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        lines = [f"user_pref({json.dumps(name)}, {json.dumps(value)});" for name, value in _PREFERENCES.items()]
        Path(profile, "user.js").write_text("\n".join(lines))
        options = ["--headless", "--no-remote", "--profile", profile, "--remote-debugging-port", "0"]
        log = Path(profile, "output.log")
        with (
            log.open("w") as output,
            subprocess.Popen([find_firefox(), *options, "about:blank"], stdout=output, stderr=output) as process,
        ):
            try:
                with connect(_address(process, log), proxy=None, max_size=None, open_timeout=_PATIENCE) as socket:
                    yield FirefoxTab(socket, noise)
            finally:
                process.kill()


def _address(process, log):
    deadline = time.monotonic() + _PATIENCE
    while process.poll() is None and time.monotonic() < deadline:
        if listening := re.search(r"listening on (ws://\S+)\n", log.read_text()):
            return f"{listening[1]}/session"
        time.sleep(0.1)
    raise RuntimeError(f"Firefox did not start: {log.read_text()}")


class FirefoxTab:
    def __init__(self, socket, noise):
        self._socket = socket
        self._noise = noise
        self._numbers = count(1)
        self._send("session.new", capabilities={})
        self._send("session.subscribe", events=["log.entryAdded"])
        self._context = self._send("browsingContext.create", type="tab")["context"]
        self.keyboard = SimpleNamespace(type=self._type, press=lambda name: self._type(_KEYS[name]))
        self.mouse = SimpleNamespace(click=self._click)

    def goto(self, url):
        self._send("browsingContext.navigate", context=self._context, url=url, wait="complete")

    def reload(self):
        self._send("browsingContext.reload", context=self._context, wait="complete")

    def set_viewport_size(self, size):
        self._send("browsingContext.setViewport", context=self._context, viewport=size)

    def evaluate(self, function, argument=None):
        call = f"(async () => JSON.stringify(await ({function})({json.dumps(argument)}) ?? null))()"
        outcome = self._send("script.evaluate", expression=call, target={"context": self._context}, awaitPromise=True)
        if outcome["type"] == "exception":
            raise RuntimeError(outcome["exceptionDetails"]["text"])
        return json.loads(outcome["result"]["value"])

    def _type(self, text):
        strokes = [{"type": stroke, "value": key} for key in text for stroke in ("keyDown", "keyUp")]
        self._act("key", strokes)

    def _click(self, x, y):
        move = {"type": "pointerMove", "x": round(x), "y": round(y)}
        self._act("pointer", [move, {"type": "pointerDown", "button": 0}, {"type": "pointerUp", "button": 0}])

    def _act(self, device, actions):
        source = {"type": device, "id": device, "actions": actions}
        self._send("input.performActions", context=self._context, actions=[source])

    def _send(self, method, **parameters):
        number = next(self._numbers)
        self._socket.send(json.dumps({"id": number, "method": method, "params": parameters}))
        while (message := json.loads(self._socket.recv(_PATIENCE))).get("id") != number:
            self._noise.append(message["params"]["text"])  # only the log was subscribed to
        if message["type"] == "error":
            raise RuntimeError(f"{method}: {message['message']}")
        return message["result"]
