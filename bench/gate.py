"""The gate on one core, beside the routes that answer the same question."""

import json
import statistics
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jwt
from cryptography.hazmat.primitives.asymmetric import ec

from bench.checks import PAYER
from bench.load import LOAD_CORE, SERVER_CORE, binaries, request, save, send_all, wrk
from harness.processes import Site, free_port, wait_for_port
from harness.service import Replica, Simulator

PLAYERS = 10_000
# Many short rounds, since the speed of a shared machine drifts within seconds.
ROUNDS, SECONDS = 15, 1
KEY = ec.generate_private_key(ec.SECP256R1())


def run(site: Site) -> None:
    simulator = Simulator(site, LOAD_CORE)
    settings = start_sign_in(site) | {"server__workers": 1, "cache__ttl": "1h", "limits__uncached_per_minute": 0}
    replicas = [Replica(site, simulator, None, SERVER_CORE, binary, **settings) for binary in binaries().values()]
    users = simulator.crowd("user", PLAYERS, PAYER)
    for replica in replicas:
        send_all(replica.port, (request(f"PUT /v1/customers/c{n}/keys", keys) for n, keys in enumerate(users)))
    ours = replicas[0]
    with ThreadPoolExecutor(32) as pool:
        signed = list(pool.map(lambda keys: ours.call("POST /v1/check", keys | {"token": True}).body["token"], users))

    reads = [request(f"GET /v1/customers/c{number}/entitlements/pro") for number in range(PLAYERS)]
    checks = [request("POST /v1/check/pro", keys, as_service=False) for keys in users]
    by_token = [at_the_gate("Authorization", f"Bearer {token_of(f'c{number}')}") for number in range(PLAYERS)]
    by_verdict = [at_the_gate("Authorization", f"Bearer {token}") for token in signed]
    by_keys = [at_the_gate("Entitled-Keys", ",".join(keys["keys"])) for keys in users]
    compare(site, "the gate with a player's token, over a read by id", (ours, by_token), (ours, reads))
    compare(site, "the gate with a signed verdict, over a read by id", (ours, by_verdict), (ours, reads))
    compare(site, "the gate with keys, over a cached check", (ours, by_keys), (ours, checks))
    for other in replicas[1:]:
        compare(site, "a read by id, over the other binary's", (ours, reads), (other, reads))


def start_sign_in(site: Site) -> dict[str, object]:
    """Serves a key set, and gives the settings that trust it."""
    public = jwt.algorithms.ECAlgorithm.to_jwk(KEY.public_key(), as_dict=True)
    (site.folder / "keys").mkdir()
    (site.folder / "keys/jwks.json").write_text(json.dumps({"keys": [public]}))
    port = free_port()
    site.start("sign-in", [sys.executable, "-m", "http.server", "--bind=127.0.0.1", "--directory=keys", str(port)])
    wait_for_port(port)
    sign_in = {"issuer": "studio", "audience": "game", "jwks_url": f"http://127.0.0.1:{port}/jwks.json"}
    return {f"auth__players__{name}": value for name, value in sign_in.items()}


def token_of(player: str) -> str:
    return jwt.encode({"iss": "studio", "aud": "game", "sub": player, "exp": int(time.time()) + 3600}, KEY, "ES256")


def at_the_gate(header: str, value: str) -> bytes:
    return f"GET /v1/gate/pro HTTP/1.1\r\nHost: localhost\r\n{header}: {value}\r\n\r\n".encode()


def compare(site: Site, name: str, *sides: tuple[Replica, list[bytes]]) -> None:
    loads: list[tuple[int, Path]] = []
    for number, (replica, requests) in enumerate(sides):
        # Each caller's first request fills the caches.
        send_all(replica.port, requests)
        loads.append((replica.port, save(site, requests).rename(site.folder / f"side-{number}")))
    rounds = [[wrk(port, saved, seconds=SECONDS).per_second for port, saved in loads] for _ in range(ROUNDS)]
    ratios = sorted(one / other for one, other in rounds)
    rate = statistics.median(one for one, _ in rounds)
    print(f"{name}: {statistics.median(ratios):.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f}), {rate:,.0f}/s", flush=True)
