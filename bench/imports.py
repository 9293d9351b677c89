"""The memory of `entitled import`, beside a running service."""

import time
from contextlib import suppress

from bench.checks import PAYER
from harness.postgres import Postgres
from harness.processes import Site, resident_bytes
from harness.service import Replica, Simulator


def run(site: Site) -> None:
    simulator = Simulator(site)
    replica = Replica(site, simulator, Postgres(site))
    for count in [5000, 50_000]:
        crowd = enumerate(simulator.crowd(f"of{count}-", count, PAYER))
        rows = (f"{count}-{number},{','.join(body['keys'])}\n" for number, body in crowd)
        with (site.folder / "rows.csv").open("w") as file:
            file.writelines(["customer_id,purchase_key,collections_key\n", *rows])

        started = time.monotonic()
        command = [str(replica.binary), "import", "rows.csv", "--per-second=400", "--config", str(replica.config)]
        process = site.start("import", command, variables=replica.variables)
        peak = 0
        while process.poll() is None:
            with suppress(OSError, IndexError):
                peak = resident_bytes(process, "VmHWM")
            time.sleep(0.2)
        if process.returncode != 0:
            raise RuntimeError(site.log("import"))
        print(f"{count:,} rows at {count / (time.monotonic() - started):.0f}/s: peak {peak / 1e6:.0f} MB", flush=True)
