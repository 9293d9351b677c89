"""Running Windows programs under Wine, which is not Windows."""

import os
import subprocess
from pathlib import Path

from harness.processes import ROOT, program

PREFIX = ROOT / "target/wine"
VARIABLES = {
    "WINEPREFIX": str(PREFIX),
    "WINEDEBUG": "-all",
    # Otherwise Wine offers to download .NET and a browser.
    "WINEDLLOVERRIDES": "mscoree=;mshtml=",
    "LC_ALL": "C.UTF-8",
}


def prepare() -> None:
    """Makes Wine's folder, once."""
    library = PREFIX / "drive_c/windows/system32/bcryptprimitives.dll"
    if library.exists():
        return
    subprocess.run([program("wineboot", "wine"), "--init"], env=os.environ | VARIABLES, check=True, capture_output=True)
    compiler = program("x86_64-w64-mingw32-gcc", "gcc-mingw-w64-x86-64")
    subprocess.run([compiler, "-shared", "-o", library, Path(__file__).with_name("process_prng.c")], check=True)


def unix_path(windows_path: str) -> Path:
    command = [program("winepath", "wine"), "--unix", windows_path]
    return Path(subprocess.check_output(command, env=os.environ | VARIABLES, text=True).strip())
