"""How long the client libraries hold a game's thread, in a new process that has a saved answer."""

import statistics
import subprocess
from pathlib import Path

from harness.processes import ROOT, Site
from harness.service import Replica, Simulator

LAUNCHES = 9
BUILT = ROOT / "target/clients"
PROGRAMS = {
    "C++": [str(BUILT / "timing/timing")],
    ".NET": [str(ROOT / "target/conda/dotnet-sdk/lib/dotnet/dotnet"), str(BUILT / "dotnet/Timing/Timing.dll")],
    "Mono": ["mono", str(BUILT / "mono/Timing.exe")],
}


def run(site: Site) -> None:
    subprocess.run([ROOT / "clients/build", "mono", "dotnet", "timing"], check=True, stdout=subprocess.DEVNULL)
    simulator = Simulator(site)
    replica = Replica(site, simulator)
    for name, program in PROGRAMS.items():
        folder = site.folder / name
        folder.mkdir()
        command = [*program, replica.url, simulator.url]
        # This launch saves the answer.
        subprocess.check_output(command, cwd=folder)
        report(name, command, folder)
        if name != "C++":
            report(name, [*command, "background"], folder)


def report(name: str, command: list[str], folder: Path) -> None:
    outputs = [subprocess.check_output(command, cwd=folder, text=True) for _ in range(LAUNCHES)]
    launches = [dict(line.split("\t") for line in output.splitlines()) for output in outputs]
    for call in launches[0]:
        print(f"{name}, {call}: {statistics.median(float(launch[call]) for launch in launches):,.2f}")
