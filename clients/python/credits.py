"""Two answers a day for each subscriber, and then a credit for each. Run it beside entitled.toml."""

import json
import sqlite3
from datetime import date
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from typing import Any
from urllib.error import HTTPError
from urllib.request import Request, urlopen
from uuid import uuid4

SERVICE = "http://127.0.0.1:8080/v1"
TOKEN = Path("backend-token").read_text().strip()
CREDITS_PER_UNIT = 500  # The Store sells the usual pack of 500 as a quantity of 1.

db = sqlite3.connect("credits.db")
db.execute("CREATE TABLE IF NOT EXISTS entries (id TEXT PRIMARY KEY, guest TEXT, day TEXT, credits INT)")
cursor = ""


def call(path: str, body: object = None) -> Any:
    data = json.dumps(body).encode() if body else None
    return json.load(urlopen(Request(SERVICE + path, data, {"Authorization": f"Bearer {TOKEN}"})))


def enter(entry: str, guest: str, credits: int, day: str = "") -> None:
    db.execute("INSERT OR IGNORE INTO entries VALUES (?, ?, ?, ?)", (entry, guest, day, credits))


def follow_events() -> None:
    """Each event is entered once, however often it is read."""
    global cursor
    while (page := call(f"/events?after={cursor}"))["events"]:
        for event in page["events"]:
            kind, data = event["type"], event["data"]
            if kind == "consumable.consumed":
                enter(event["id"], data["customer_id"], data["quantity"] * CREDITS_PER_UNIT)
            elif kind == "purchase.refunded" and data["event_state"] == "Revoked":
                enter(event["id"], data["customer_id"], -data["quantity_spent"] * CREDITS_PER_UNIT)
            elif kind == "customer.merged" and not data["from_remains"]:
                db.execute("UPDATE entries SET guest = ? WHERE guest = ?", (data["customer_id"], data["from"]))
        cursor = page["next"]


def count(what: str, guest: str) -> int:
    return int(db.execute(f"SELECT coalesce({what}, 0) FROM entries WHERE guest = ?", (guest,)).fetchone()[0])


def answer(guest: str, is_pro: bool) -> tuple[int, str]:
    follow_events()
    if is_pro and count("sum(day = date('now', 'localtime'))", guest) < 2:
        enter(str(uuid4()), guest, 0, date.today().isoformat())
        return 200, "free"
    if count("sum(credits)", guest) < 1:
        for pack, held in call(f"/customers/{guest}/consumables")["consumables"].items():
            if held["quantity"]:
                call(f"/customers/{guest}/consume", {"product_id": pack, "tracking_id": str(uuid4()), **held})
        follow_events()
    if count("sum(credits)", guest) < 1:
        return 402, "no credits"
    enter(str(uuid4()), guest, -1)
    return 200, f"{count('sum(credits)', guest)} credits left"


class Handler(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        credential = {"Authorization": self.headers["Authorization"] or ""}
        try:
            gate = urlopen(Request(f"{SERVICE}/gate/pro", headers=credential))
        except HTTPError as refusal:
            gate = refusal
        guest = gate.headers["Entitled-Customer"]
        if guest and gate.status in (200, 403):
            with db:
                status, text = answer(guest, is_pro=gate.status == 200)
        else:
            # Without an id, they have bought nothing, or that could not be found out. It is not "no credits".
            status, text = (401, "who are you?") if gate.status == 401 else (503, "no purchase is known; try again")
        self.send_response(status)
        self.end_headers()
        self.wfile.write(text.encode())


HTTPServer(("127.0.0.1", 8082), Handler).serve_forever()
