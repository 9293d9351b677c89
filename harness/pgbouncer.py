"""Debian's PgBouncer, on its defaults."""

from harness.postgres import SERVER_USER, Postgres
from harness.processes import Site, free_port, program, wait_for_port


def start_pgbouncer(site: Site, postgres: Postgres, *settings: str) -> int:
    """Gives its port."""
    port = free_port()
    users = site.folder / "pgbouncer-users.txt"
    users.write_text('"postgres" ""\n"entitled" ""\n')
    lines = [
        "[databases]",
        f"postgres = host=127.0.0.1 port={postgres.port}",
        "[pgbouncer]",
        "listen_addr = 127.0.0.1",
        f"listen_port = {port}",
        "unix_socket_dir =",
        "auth_type = trust",
        f"auth_file = {users}",
        *settings,
    ]
    config = site.folder / f"pgbouncer-{port}.ini"
    config.write_text("\n".join(lines) + "\n")
    as_user = ["--user", SERVER_USER] if SERVER_USER else []
    site.start("pgbouncer", [program("pgbouncer", "pgbouncer"), *as_user, config])
    wait_for_port(port)
    return port
