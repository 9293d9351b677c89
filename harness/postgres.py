"""A throwaway PostgreSQL cluster. As a program, it runs a command with TEST_POSTGRES_URL set."""

import os
import shutil
import subprocess
import sys

from harness.processes import Site, free_port, program


class Postgres:
    def __init__(self, site: Site, *settings: str) -> None:
        self.port = free_port()
        self.url = f"postgres://postgres@127.0.0.1:{self.port}/postgres"
        self._data = site.folder / f"postgres-{self.port}"
        self._data.mkdir()
        # PostgreSQL refuses to run as root.
        self._user = "postgres" if os.geteuid() == 0 else None
        if self._user:
            shutil.chown(self._data, self._user)
        self._run("initdb", "--username=postgres", "--auth=trust", "--encoding=UTF8", "--no-sync")
        lines = [f"port={self.port}", "listen_addresses='127.0.0.1'", "unix_socket_directories=''", *settings]
        with (self._data / "postgresql.conf").open("a") as file:
            file.write("\n".join(lines) + "\n")
        self.start()
        site.callback(self.crash)

    def _run(self, name: str, *arguments: str) -> None:
        command = [program(name, "postgresql"), f"--pgdata={self._data}", *arguments]
        subprocess.run(command, user=self._user, cwd=self._data, check=True, stdout=subprocess.DEVNULL)

    def start(self) -> None:
        self._run("pg_ctl", "start", "--wait", f"--log={self._data / 'log'}")

    def crash(self) -> None:
        """Stops with no checkpoint, so that the next start has to recover."""
        if (self._data / "postmaster.pid").exists():
            self._run("pg_ctl", "stop", "--mode=immediate")

    def sql(self, statement: str) -> str:
        command = [program("psql", "postgresql"), self.url, "-XAtq", "--set=ON_ERROR_STOP=1"]
        return subprocess.check_output(command, input=statement, text=True).strip()


if __name__ == "__main__":
    with Site() as scratch:
        cluster = Postgres(scratch, "max_connections=300", "fsync=off")
        status = subprocess.call(sys.argv[1:], env={**os.environ, "TEST_POSTGRES_URL": cluster.url})
    sys.exit(status)
