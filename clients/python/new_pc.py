"""Plays an app on a new PC against the simulator, and asks the backend on port 8082: new_pc.py ACCOUNT"""

import json
import sys
from urllib.error import HTTPError
from urllib.request import Request, urlopen

keys = json.load(urlopen(f"http://127.0.0.1:8081/control/accounts/{sys.argv[1]}/keys", b"{}"))
checked = json.load(urlopen("http://127.0.0.1:8080/v1/check", json.dumps(keys | {"token": True}).encode()))
try:
    reply = urlopen(Request("http://127.0.0.1:8082", b"", {"Authorization": f"Bearer {checked['token']}"}))
except HTTPError as refusal:
    reply = refusal
print(reply.status, reply.read().decode())
