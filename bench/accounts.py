"""How a read's time and memory grow with the customer's purchases, and with the entitlements."""

import statistics
import time
from collections.abc import Iterator

from harness.processes import Site, resident_bytes
from harness.service import Replica, Simulator

CUSTOMERS = 20


def run(site: Site) -> None:
    simulator = Simulator(site)
    for name, per_entitlement in [("one entitlement", 1000), ("an entitlement each", 1)]:
        small, large = (measure(site, simulator, count, per_entitlement) for count in [100, 1000])
        print(
            f"{name}: {small[0]:.2f} ms and {large[0]:.2f} ms, {large[0] / small[0]:.1f} x; "
            f"{small[1] / 1e6:.1f} MB and {large[1] / 1e6:.1f} MB for {CUSTOMERS} at once, {large[1] / small[1]:.1f} x"
        )


def measure(site: Site, simulator: Simulator, count: int, per_entitlement: int) -> tuple[float, int]:
    """The milliseconds of a read from the database, and the bytes that a batch of them adds."""
    products = [f"9P{number:010}" for number in range(count)]
    replica = Replica(site, simulator, cache__ttl="1h", cache__empty_ttl="1h")
    replica.kill()
    with replica.config.open("a") as config:
        for first in range(0, count, per_entitlement):
            config.write(f"\n[entitlements.e{first}]\nproducts = {products[first : first + per_entitlement]}\n")
    replica.start()
    holdings = {"products": [{"productId": product} for product in products]}
    names = [f"c{number}" for number in range(CUSTOMERS)]
    for name, keys in zip(names, simulator.crowd(replica.name, CUSTOMERS, holdings), strict=True):
        replica.call(f"PUT /v1/customers/{name}/keys", keys).check()

    replica.kill()
    replica.start()
    replica.call("POST /v1/batch-check", {"customers": ["nobody"]}).check()
    idle = resident_bytes(replica.process, "VmHWM")
    replica.call("POST /v1/batch-check", {"customers": names}).check()
    memory = resident_bytes(replica.process, "VmHWM") - idle
    return statistics.median(time_reads(replica, names * 5)), memory


def time_reads(replica: Replica, names: list[str]) -> Iterator[float]:
    for name in names:
        started = time.perf_counter()
        # A batch never answers from memory.
        replica.call("POST /v1/batch-check", {"customers": [name]}).check()
        yield (time.perf_counter() - started) * 1000
