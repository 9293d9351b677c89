import re
import subprocess

import pytest

from harness.processes import ROOT
from harness.shells import SHELLS, Terminal, commands_in, section


def test_the_checksums_are_those_of_both_archives(archives):
    assert subprocess.check_output(["sha256sum", "--check", "SHA256SUMS"], cwd=archives, text=True).count(": OK") == 2


@pytest.mark.parametrize("platform", ["linux", "windows"])
def test_an_archive_has_the_licences_the_defaults_and_the_manual(unpack, platform):
    folder = unpack(platform)
    for name in ["LICENSE-MIT", "LICENSE-APACHE", "config/default.toml", "docs/going-live.md"]:
        assert (folder / name).read_bytes() == (ROOT / name).read_bytes()
    licences = (folder / "THIRD-PARTY-LICENSES.txt").read_text()
    assert "actix-web v4" in licences and "aws-lc-sys v" in licences and "proptest" not in licences


def test_the_windows_program_needs_no_library_of_the_compilers(unpack):
    headers = subprocess.check_output(["objdump", "--private-headers", unpack("windows") / "entitled.exe"], text=True)
    libraries = re.findall(r"DLL Name: (.+)", headers)
    assert "ws2_32.dll" in libraries and not [name for name in libraries if name.startswith("lib")]


@pytest.mark.parametrize("shell", SHELLS)
def test_the_linux_archive_leads_to_a_verdict_in_five_commands_without_rust(site, unpack, shell):
    folder = unpack("linux")
    terminal = Terminal(site, shell, folder, {"PATH": f"{folder}:/usr/bin:/bin"})
    lines = commands_in(section(folder / "docs/going-live.md", "1. Rehearse without an account"))
    assert terminal.replies_to(lines)[-1]["entitled"] is True
