"""Every command in the manual means the same to sh and to PowerShell, and the walk-through works in both."""

import json
import os
import pty
import re
import select
import subprocess
import termios
import threading
import tomllib
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from standardwebhooks import Webhook

from harness.processes import ROOT, wait_for
from harness.service import BINARY
from harness.shells import SHELLS, commands_in, invocation, section

WALK = ROOT / "docs/going-live.md"
REHEARSAL = "1. Rehearse without an account"


@pytest.fixture
def receiver():
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            server.received.append((self.rfile.read(int(self.headers["content-length"])), dict(self.headers)))
            self.send_response(204)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.received = []
        threading.Thread(target=server.serve_forever).start()
        yield server
        server.shutdown()


def test_both_shells_give_every_command_of_the_manual_the_same_arguments(site):
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    lines = [line for page in pages for line in commands_in(page.read_text())]
    assert len(lines) > 40
    assert not [line for line in lines if "openssl" in line or "sqlite3" in line]
    # Each program is one that only prints its arguments.
    for program in {line.split()[0] for line in lines}:
        (site.folder / program).parent.mkdir(parents=True, exist_ok=True)
        (site.folder / program).write_text('#!/bin/sh\nprintf "[%s]" "$@"\necho\n')
        (site.folder / program).chmod(0o755)
    (site.folder / "backend-token").write_text("the-token")

    variables = os.environ | {"PATH": f"{site.folder}:{os.environ['PATH']}"}
    script = "\n".join(lines)
    printed = [subprocess.check_output(invocation(shell, script), cwd=site.folder, env=variables) for shell in SHELLS]
    assert printed[0].splitlines() == printed[1].splitlines()
    assert len(printed[0].splitlines()) == len(lines)


def test_the_first_page_is_short_and_leads_from_nothing_to_a_guarded_api(terminal):
    page = (ROOT / "docs/start.md").read_text()
    assert len(page.split()) < 600
    for name, code in re.findall(r"(?s)as `(\w+\.mjs)`:\n\n```js\n(.*?)```", page):
        (terminal.folder / name).write_text(code)
    printed = [(terminal.type(line), line.partition("# ")[2].rstrip("…")) for line in commands_in(page)]
    answers = [(text[: len(expected)], expected) for text, expected in printed if expected]
    assert answers == [("403",) * 2, ("200 Hello, entitled-guest-",) * 2, ("403",) * 2]


def test_every_link_in_the_manual_leads_to_a_file_and_a_heading():
    def anchors_of(page):
        headings = re.findall(r"(?m)^#+ (.*)", page.read_text())
        return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]

    broken = []
    for page in [ROOT / "README.md", ROOT / "CHANGELOG.md", *ROOT.glob("docs/*.md")]:
        for path, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors_of(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert broken == []


def test_the_rehearsal_leads_to_a_verdict_by_customer_id_in_five_commands(terminal):
    lines = commands_in(section(WALK, REHEARSAL))[:5]
    assert "/v1/customers/alice/entitlements/pro" in lines[-1]
    assert terminal.replies_to(lines)[-1]["entitled"] is True


def test_the_steps_that_init_prints_work(terminal):
    terminal.type("./entitled simulate")
    printed = terminal.type("./entitled init --simulator")
    _, read = terminal.replies_to([line.strip() for line in printed.splitlines() if line.startswith("  ")])
    assert {name: verdict["entitled"] for name, verdict in read["entitlements"].items()} == {"pro": True, "dlc": True}


def test_the_commands_that_the_demo_prints_work(terminal, demo):
    replies = terminal.replies_to([line.strip() for line in demo.tour.splitlines() if line.startswith("  curl")])
    assert [reply["status"] for reply in replies[:3]] == ["active", "in_grace", "on_hold"]
    assert len(replies) == 9 and not [reply for reply in replies if "code" in reply]


def test_the_simulators_rehearsal_gives_the_statuses_in_its_comments(terminal):
    terminal.replies_to(commands_in(section(WALK, REHEARSAL))[:3])
    lines = commands_in(section(ROOT / "docs/simulator.md", "Rehearse a subscription's life"))
    expected = [line.split("# ")[1] for line in lines if "# " in line]
    replies = terminal.replies_to(lines)
    assert [reply.get("entitlements", {}).get("pro", reply)["status"] for reply in replies] == expected
    assert len(expected) >= 4


def test_the_walk_through_works_with_the_simulator_in_microsofts_place(terminal, simulator, receiver):
    def follow(heading):
        lines = commands_in(section(WALK, heading))
        for theirs, ours in stand_ins.items():
            lines = [line.replace(theirs, ours) for line in lines]
        return terminal.replies_to(lines)

    app = tomllib.loads(simulator.settings)["microsoft"]
    stand_ins = {"TENANT_ID": app["tenant_id"], "CLIENT_ID": app["client_id"], "9NBLGGH52Q8X": "9NSIMPRO0001"}
    stand_ins |= {"9NBLGGH5WVP6": "9NSIMDLC0001", "9N0297GK108W": "9NSIMGEM0001"}
    assert follow(REHEARSAL)[-1]["entitled"] is True
    terminal.stop_all()

    for host in ["login", "purchase", "collections", "analytics", "catalog"]:
        terminal.variables[f"ENTITLED_MICROSOFT__{host.upper()}_URL"] = f"{simulator.url}/{host}"
    (terminal.folder / "client-secret").write_text(app["client_secret"] + "\r\n")
    follow("3. Say what you sell")

    keys = simulator.control("POST accounts/in_grace/keys")
    (terminal.folder / "keys.txt").write_text("\r\n".join(keys["keys"]))
    follow("5. Add the client to your game")
    assert json.loads((terminal.folder / "report.json").read_text())["findings"]["differs"] == []

    (terminal.folder / "keys.json").write_text(json.dumps(keys))
    assert follow("6. Ask from your backend")[-1]["status"] == "in_grace"

    table = section(WALK, "7. Hear of changes").split("```toml\n")[1].split("```")[0]
    with (terminal.folder / "entitled.toml").open("a") as settings:
        settings.write(table.replace("https://backend.example", f"http://127.0.0.1:{receiver.server_port}"))
    follow("7. Hear of changes")
    event = Webhook((terminal.folder / "webhook-secret").read_text()).verify(*receiver.received[0])
    assert event["type"] == "webhook.test"

    receiver.shutdown()
    receiver.server_close()
    with pytest.raises(RuntimeError, match="FAIL webhook backend: Connection refused"):
        terminal.type("./entitled doctor --config entitled.toml --test-webhooks")


def test_on_a_terminal_init_asks_for_what_is_missing_and_hides_the_secret(site, simulator):
    ours, theirs = pty.openpty()
    command = [BINARY, "init", "--catalog-url", f"{simulator.url}/catalog"]
    init = subprocess.Popen(command, cwd=site.folder, stdin=theirs, stdout=theirs, stderr=theirs)
    site.callback(init.kill)
    screen = ""

    def read_until(text):
        nonlocal screen
        while text not in screen:
            assert select.select([ours], [], [], 30)[0], screen
            screen += os.read(ours, 4096).decode()

    for question, answer in [
        ("(tenant) ID: ", "t"),
        ("(client) ID: ", "c"),
        ("between them: ", "9NSIMDLC0001 9NHDDN000001 basic=9NSIMPRO0001"),
        ("add it later): ", "hunter2"),
        ("say later): ", "s"),
        ("Enter for none): ", "Basic, pro"),
    ]:
        read_until(question)
        if answer == "hunter2":
            wait_for("typing is hidden", lambda: not termios.tcgetattr(ours)[3] & termios.ECHO)
        os.write(ours, f"{answer}\n".encode())
    read_until("support-token.\r\n")
    assert init.wait() == 0 and "hunter2" not in screen
    assert (site.folder / "client-secret").read_text() == "hunter2"
    entitlements = tomllib.loads((site.folder / "entitled.toml").read_text())["entitlements"]
    assert entitlements == {
        "basic": {"subscriptions": ["9NSIMPRO0001"]},
        "dlc": {"products": ["9NSIMDLC0001"]},
        "pro": {"subscriptions": ["9NHDDN000001"], "includes": ["basic"]},
    }
