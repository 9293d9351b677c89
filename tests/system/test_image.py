"""The Dockerfile's runtime stage, built with buildah. Nothing is pulled: local files stand in for both bases."""

import os
import re
import shutil
import subprocess

import pytest

from harness.client import TOKEN, Client
from harness.processes import ROOT, free_port, program, wait_for
from harness.service import BINARY

pytestmark = pytest.mark.skipif(os.geteuid() != 0, reason="buildah needs root here")


def copy(file, to):
    to.parent.mkdir(parents=True, exist_ok=True)
    shutil.copy(file, to)


def make_base(folder):
    """The shared libraries that the binary needs, and nothing else."""
    for library in re.findall(r"(/\S+) \(0x", subprocess.check_output(["ldd", BINARY], text=True)):
        copy(library, folder / "root" / library.lstrip("/"))
    (folder / "Dockerfile").write_text("FROM scratch\nCOPY root /\n")
    return folder


def make_build_stage(folder):
    """What the first stage leaves behind."""
    copy(BINARY, folder / "source/target/release/entitled")
    (folder / "data").mkdir()
    return folder


def test_the_runtime_stage_gives_a_verdict_as_its_own_user(site, simulator):
    storage = ["--storage-driver=vfs", f"--root={site.folder}/images", f"--runroot={site.folder}/run"]
    buildah = [program("buildah", "buildah"), *storage]

    def run(*arguments):
        return subprocess.check_output([*buildah, *arguments], text=True).strip()

    build = ["build", "--pull-never", "--isolation=chroot", "--format=docker", "--quiet"]
    run(*build, "--tag=stand-in", make_base(site.folder / "base"))
    bases = [f"--build-arg={name}=localhost/stand-in" for name in ["BUILD_BASE", "RUNTIME_BASE"]]
    stage = f"--build-context=build={make_build_stage(site.folder / 'build')}"
    run(
        *build, *bases, stage, f"--file={ROOT}/deploy/Dockerfile", "--target=runtime", "--tag=entitled", ROOT / "deploy"
    )

    container = run("from", "--pull-never", "localhost/entitled")
    (site.folder / "entitled.toml").write_text(simulator.settings)
    run("copy", container, site.folder / "entitled.toml", "/entitled.toml")
    service = Client(free_port())
    settings = {
        "CONFIG": "/entitled.toml",
        "SERVER__LISTEN": "127.0.0.1",
        "SERVER__DRAIN_DELAY": "0s",
        "AUTH__SERVICES__BACKEND__TOKEN": TOKEN,
        "AUTH__SERVICES__BACKEND__SCOPES": "write",
    }
    inside = ["run", "--isolation=chroot", *(f"--env=ENTITLED_{name}={value}" for name, value in settings.items())]
    inside.append(f"--env=PORT={service.port}")
    command = run(
        "inspect", "--format={{range .Docker.Config.Entrypoint}}{{.}} {{end}}{{index .Docker.Config.Cmd 0}}", container
    )
    refused = subprocess.run([*buildah, *inside, container, "--", *command.split()], capture_output=True, text=True)
    assert "Mount a volume there, or set DATABASE_URL" in refused.stderr

    volume = site.folder / "volume"
    volume.mkdir()
    os.chown(volume, 65532, 65532)
    site.start("container", [*buildah, *inside, f"--volume={volume}:/data", container, "--", *command.split()])
    wait_for("it is ready", lambda: service.call("GET /readyz").status == 200)

    linked = service.call("PUT /v1/customers/a/keys", simulator.control("POST accounts/active/keys")).body
    assert linked["entitlements"]["pro"]["entitled"]
    assert (volume / "entitled.db").stat().st_uid == 65532
    run(*inside, container, "--", command.split()[0], "health")
