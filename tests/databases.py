"""The databases for tests: an SQLite file, and a PostgreSQL server on the loopback address."""

import os
import shutil
import socket
import subprocess
import tempfile
import uuid
from pathlib import Path

import pytest

PASSWORD = "s3cr@t/word"  # with the two characters that end a password in a careless parser


def postgres_programs():
    """Return the folder of PostgreSQL's server programs, which Debian keeps off the PATH."""
    found = [shutil.which("initdb"), *sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))]
    return next((Path(each).parent for each in found if each), None)


@pytest.fixture(scope="session")
def postgres():
    """Start a server that asks for a password, and yield its URL without a database."""
    if (programs := postgres_programs()) is None:
        pytest.skip("PostgreSQL's server is not installed")
    user = "nobody" if os.geteuid() == 0 else None  # PostgreSQL refuses to run as root.
    with tempfile.TemporaryDirectory() as folder, socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
        probe.close()
        Path(folder, "password").write_text(PASSWORD)
        if user:
            shutil.chown(folder, user)

        def run(program, *arguments):
            command = [programs / program, "--pgdata=data", *arguments]
            subprocess.run(command, cwd=folder, user=user, check=True, stdout=subprocess.DEVNULL)

        run("initdb", "-Uanalyst", "--pwfile=password", "-Ascram-sha-256", "-EUTF8", "--no-sync")
        options = f"-h 127.0.0.1 -p {port} -k '' -F -c timezone=UTC"
        run("pg_ctl", "start", "--wait", "--log=log", f"--options={options}")
        yield f"postgresql://analyst:{PASSWORD}@127.0.0.1:{port}"
        run("pg_ctl", "stop", "--mode=immediate")


def connect(url):
    """Open a database without Forecastle, and commit each statement."""
    import sqlalchemy as sa

    escaped = url.replace(PASSWORD, "s3cr%40t%2Fword")
    return sa.create_engine(escaped, poolclass=sa.NullPool, isolation_level="AUTOCOMMIT").connect()


@pytest.fixture(params=["sqlite", "postgresql"])
def database(request, tmp_path):
    """Return the URL of an empty database of each kind."""
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path}/shop.db"
    server, name = request.getfixturevalue("postgres"), f"shop_{uuid.uuid4().hex}"
    with connect(f"{server}/postgres") as connection:
        connection.exec_driver_sql(f"CREATE DATABASE {name}")
    return f"{server}/{name}"
