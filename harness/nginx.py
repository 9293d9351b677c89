"""nginx as an ordinary process, and a certificate for it."""

import ssl
import subprocess
from pathlib import Path

from harness.processes import Site, program, wait_for_port


def start_nginx(site: Site, port: int, http_block: str, core: int | None = None) -> None:
    kinds = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
    folders = " ".join(f"{kind}_temp_path {site.folder}/nginx-{kind};" for kind in kinds)
    config = site.folder / "nginx.conf"
    config.write_text(
        f"daemon off; worker_processes 1; pid {site.folder}/nginx.pid; error_log stderr; events {{}}\n"
        f"http {{ access_log off; {folders}\n{http_block}\n}}"
    )
    command = [program("nginx", "nginx-light"), "-e", "stderr", "-c", str(config)]
    subprocess.run([*command, "-t", "-q"], check=True)
    site.start("nginx", command, core)
    wait_for_port(port)


def make_certificate(folder: Path) -> ssl.SSLContext:
    """Writes fullchain.pem and privkey.pem for 127.0.0.1, and gives a client's trust in them."""
    arguments = (
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj /CN=localhost "
        "-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE "
        "-out fullchain.pem -keyout privkey.pem"
    )
    subprocess.run([program("openssl", "openssl"), *arguments.split()], cwd=folder, check=True, capture_output=True)
    return ssl.create_default_context(cafile=folder / "fullchain.pem")
