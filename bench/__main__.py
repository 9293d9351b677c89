import sys
from collections.abc import Callable

from bench import (
    accounts,
    beside,
    checks,
    clients,
    customers,
    drain,
    drill,
    floods,
    gate,
    healing,
    imports,
    launch,
    million,
    sizes,
    sleepy,
    upgrade,
)
from harness.processes import Site

BENCHMARKS: dict[str, Callable[[Site], None]] = {
    "checks": checks.cached,
    "uncached": checks.uncached,
    "memory": checks.memory,
    "reads": customers.repeated_reads,
    "gate": gate.run,
    "reads-beside-links": customers.reads_beside_links,
    "disk": sizes.disk,
    "held": sizes.held_in_memory,
    "drain": drain.run,
    "launch": launch.first_checks,
    "guests": launch.new_guests,
    "free-checks": launch.free_checks,
    "overload": launch.overload,
    "small-host": launch.small_host,
    "sleepy-host": sleepy.sixty_days,
    "idle": sleepy.cold_and_idle,
    "links": launch.links,
    "relinks": launch.relinks,
    "free-relinks": launch.free_relinks,
    "accounts": accounts.run,
    "healing": healing.run,
    "import": imports.run,
    "floods": floods.run,
}
ON_REQUEST: dict[str, Callable[[Site], None]] = {
    "beside": beside.run,
    "million": million.run,
    "upgrade": upgrade.run,
    "clients": clients.run,
    "drill": lambda site: drill.run(site, seconds=15),
    "short-drill": lambda site: drill.run(site, seconds=4),
}

known = BENCHMARKS | ON_REQUEST
names = sys.argv[1:] or list(BENCHMARKS)
if not set(names) <= set(known):
    sys.exit(f"expected some of: {' '.join(known)}")
for name in names:
    print(f"== {name}", flush=True)
    with Site() as site:
        known[name](site)
