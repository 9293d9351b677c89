"""A real Tauri app, made by the steps in docs/tauri.md and run under Xvfb. Only the Windows program has a stand-in."""

import json
import os
import queue
import re
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from harness.processes import ROOT, Site, stop, wait_for
from harness.service import Replica, Simulator

PACKAGE = ROOT / "clients/typescript"
MANUAL = (ROOT / "docs/tauri.md").read_text()
# Added to the manual's lines. Each window asks the test for code to run, and sends back its value.
REMOTE_CONTROL = """
const label = (window as any).__TAURI__.window.getCurrentWindow().label;
Object.assign(window, { client });
for (let body = ""; ; ) {
  const code = await (await fetch(`REMOTE/${label}`, { method: "POST", body })).text();
  body = code && JSON.stringify(await Promise.resolve().then(() => window.eval(code)).catch(String) ?? null);
}
"""
OPEN_A_WINDOW = "new __TAURI__.webviewWindow.WebviewWindow('second'); 0"
IS_UNLOCKED = "document.body.classList.contains('pro')"


class Remote(ThreadingHTTPServer):
    def __init__(self, site):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.forget_windows()
        threading.Thread(target=self.serve_forever, daemon=True).start()
        site.callback(self.shutdown)

    def forget_windows(self):
        self.windows = {label: (queue.Queue(), queue.Queue()) for label in ["main", "second"]}

    def run(self, label, code):
        commands, values = self.windows[label]
        commands.put(code)
        return json.loads(values.get(timeout=90))

    def handle_error(self, *_):
        """An app that quits hangs up."""


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        commands, values = self.server.windows[self.path.strip("/")]
        if value := self.rfile.read(int(self.headers.get("content-length", 0))):
            values.put(value)
        try:
            code = commands.get(timeout=1)
        except queue.Empty:
            code = ""
        self.send_response_only(200)
        self.send_header("access-control-allow-origin", "*")
        self.end_headers()
        self.wfile.write(code.encode())


def build_app(folder, service, simulator, remote):
    app, tauri = folder / "notes", folder / "notes/src-tauri"
    # Cargo then picks versions that this Rust can build.
    variables = {
        "CARGO_TARGET_DIR": str(ROOT / "target/tauri"),
        "CARGO_RESOLVER_INCOMPATIBLE_RUST_VERSIONS": "fallback",
    }

    def run(line, cwd=app):
        return subprocess.check_output(line, shell=True, cwd=cwd, env=os.environ | variables, text=True).strip()

    run("npx --yes create-tauri-app@4.7.4 notes --template vanilla-ts --manager npm --identifier a.b.c --yes", folder)
    packed = run(f"npm pack --silent --pack-destination {folder}", PACKAGE)
    run(f"npm install --silent ../{packed}")
    run(re.search(r"`(npm run tauri add \w+)`", MANUAL)[1])

    program = tauri / "binaries" / f"entitled-keys-{run('rustc --print host-tuple')}"
    program.parent.mkdir()
    program.write_text(f"#!/bin/sh\nexec node {PACKAGE}/build/test/client/key-program.js {simulator} none\n")
    program.chmod(0o755)
    files = re.findall(r"(?s)Write `(src-tauri/\S+)`.*?```json\n(.*?)```", MANUAL)
    assert len(files) == 2
    for name, text in files:
        (app / name.replace(".windows.", ".linux.")).write_text(text)

    lines = re.search(r"(?s)```ts\n(.*?)```", MANUAL)[1].replace("https://entitled.example", service)
    (app / "src/main.ts").write_text(lines + REMOTE_CONTROL.replace("REMOTE", remote))
    may_open = {
        "identifier": "opener",
        "windows": ["main"],
        "permissions": ["core:webview:allow-create-webview-window"],
    }
    (tauri / "capabilities/opener.json").write_text(json.dumps(may_open))
    run("npm run tauri build -- --debug --no-bundle")
    return ROOT / "target/tauri/debug/notes"


@pytest.fixture
def site():
    with Site() as site:
        yield site


def test_it_buys_unlocks_opens_a_second_window_and_starts_again_offline(site):
    simulator, remote = Simulator(site), Remote(site)
    # On Linux, this is the app's origin.
    replica = Replica(site, simulator, server__cors_origins="tauri://localhost")
    program = build_app(site.folder, replica.url, simulator.url, remote.url)
    screen = subprocess.Popen(["Xvfb", "-displayfd", "1", "-nolisten", "tcp"], stdout=subprocess.PIPE, text=True)
    site.callback(stop, screen)
    variables = {"DISPLAY": f":{screen.stdout.readline().strip()}", "XDG_DATA_HOME": str(site.folder / "data")}
    variables |= {"no_proxy": "127.0.0.1", "WEBKIT_DISABLE_COMPOSITING_MODE": "1"}

    app = site.start("app", [program], variables=variables)
    assert remote.run("main", "client.wait().then(() => client.get('pro').advice)") == "offer"
    assert remote.run("main", "client.offers(['9NSIMPRO0001'])")["offers"][0]["price"] == "$4.99"
    remote.run("main", OPEN_A_WINDOW)
    assert remote.run("second", "client.wait().then(() => client.get('pro').advice)") == "offer"
    assert remote.run("main", "client.buy('9NSIMPRO0001')")["outcome"] == "bought"
    assert remote.run("main", IS_UNLOCKED)
    wait_for("the second window follows", lambda: remote.run("second", IS_UNLOCKED))

    stop(replica.process)
    stop(app)
    remote.forget_windows()
    site.start("app again", [program], variables=variables)
    assert remote.run("main", IS_UNLOCKED)
    assert remote.run("main", "client.wait().then(() => client.get('pro').problem)") == "no_connection"

    remote.run("main", OPEN_A_WINDOW)
    assert remote.run("second", IS_UNLOCKED)
    remote.run("main", "client.signOut()")
    wait_for("the second window signs out", lambda: not remote.run("second", IS_UNLOCKED))
