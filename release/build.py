#!/usr/bin/env python3
"""Builds the release archives and their checksums. It publishes nothing.

Run it on x86-64 Linux with Rust. For Windows it also needs `rustup target add x86_64-pc-windows-gnu`, and Debian's
gcc-mingw-w64-x86-64 and nasm.
"""

import argparse
import hashlib
import json
import shutil
import subprocess
import tempfile
import tomllib
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
BUILD_FOLDER = ROOT / "target/archives"
# Of these, only what git tracks, so that a secret which lies in deploy/ stays there.
CONTENTS = ["README.md", "CHANGELOG.md", "LICENSE-APACHE", "LICENSE-MIT", "config", "docs", "deploy"]
LICENCE_NAMES = ("license", "licence", "copying", "copyright", "notice", "unlicense")
LICENCES_HEADING = """\
entitled contains the Rust standard library (MIT OR Apache-2.0), SQLite (public domain) and the libraries below.
The Windows program also contains the MinGW-w64 runtime (Zope Public License 2.1, and public domain).
"""


@dataclass
class Platform:
    target: str
    program: str
    archive_format: str


PLATFORMS = {
    "linux": Platform("x86_64-unknown-linux-gnu", "entitled", "gztar"),
    "windows": Platform("x86_64-pc-windows-gnu", "entitled.exe", "zip"),
}


def output_of(*command: str) -> str:
    return subprocess.check_output(command, cwd=ROOT, text=True)


def build_program(platform: Platform, profile: str) -> Path:
    command = ["cargo", "build", "--locked", "--profile", profile, "--target", platform.target]
    subprocess.run([*command, "--target-dir", BUILD_FOLDER], cwd=ROOT, check=True)
    return BUILD_FOLDER / platform.target / ("debug" if profile == "dev" else profile) / platform.program


def third_party_licences(platform: Platform) -> str:
    """Each text once, under the libraries that come with it."""
    tree = ["cargo", "tree", "--locked", "--edges=normal,no-proc-macro", "--prefix=none", "--target", platform.target]
    linked = {" ".join(line.split()[:2]) for line in output_of(*tree).splitlines()[1:]}
    metadata = output_of("cargo", "metadata", "--locked", "--format-version=1", "--filter-platform", platform.target)

    libraries_by_text = defaultdict(list)
    for package in json.loads(metadata)["packages"]:
        name = f"{package['name']} v{package['version']}"
        if name not in linked:
            continue
        # Also below its top folder, for the C libraries that some crates carry.
        files = sorted(Path(package["manifest_path"]).parent.rglob("*"))
        files = [file for file in files if file.is_file() and file.name.lower().startswith(LICENCE_NAMES)]
        texts = [file.read_text(errors="replace").strip() for file in files]
        for text in dict.fromkeys(texts or [f"Its package has no licence text. See {package['repository']}"]):
            libraries_by_text[text].append(f"{name} ({package['license']})")
    sections = ["\n".join(["=" * 80, *names, "", text, ""]) for text, names in libraries_by_text.items()]
    return "\n".join([LICENCES_HEADING, *sections])


def build_archive(name: str, profile: str, out: Path) -> Path:
    platform = PLATFORMS[name]
    version = tomllib.loads((ROOT / "Cargo.toml").read_text())["package"]["version"]
    stem = f"entitled-{version}-{name}-x86_64"
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, stem)
        for file in output_of("git", "ls-files", *CONTENTS).splitlines():
            (folder / file).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / file, folder / file)
        shutil.copy(build_program(platform, profile), folder)
        (folder / "THIRD-PARTY-LICENSES.txt").write_text(third_party_licences(platform))
        return Path(
            shutil.make_archive(str(out / stem), platform.archive_format, scratch, stem, owner="root", group="root")
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PLATFORMS, help="build this platform's archive alone")
    parser.add_argument("--profile", default="release", help="cargo's; dev is quick to build, and slow to run")
    parser.add_argument("--out", type=Path, default=ROOT / "dist", help="the folder for the archives")
    options = parser.parse_args()

    out = options.out.resolve()
    archives = [build_archive(name, options.profile, out) for name in PLATFORMS if options.only in (None, name)]
    sums = "".join(f"{hashlib.sha256(file.read_bytes()).hexdigest()}  {file.name}\n" for file in archives)
    (out / "SHA256SUMS").write_text(sums)
    print(f"In {out}:\n{sums}", end="")


if __name__ == "__main__":
    main()
