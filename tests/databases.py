"""Databases that take rows of typed columns, and run a query on them."""

import os
import shutil
import sqlite3
import subprocess
import tempfile
from contextlib import closing, contextmanager
from pathlib import Path

import pytest

DIALECTS = ["sqlite", "duckdb", "postgres"]


@contextmanager
def _postgres():
    """Start a server of our own, on a socket in a temporary folder. It will not run as root."""
    psycopg = pytest.importorskip("psycopg")
    folders = [*sorted(Path("/usr/lib/postgresql").glob("*/bin"))[::-1], os.environ["PATH"]]
    initdb = shutil.which("initdb", path=os.pathsep.join(map(str, folders)))
    if initdb is None or os.name != "posix":
        pytest.skip("needs PostgreSQL's initdb and pg_ctl")
    user = "nobody" if os.geteuid() == 0 else None
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        if user:
            shutil.chown(folder, user)

        def run(program, *arguments):
            command = [Path(initdb).with_name(program), "-D", f"{folder}/data", *arguments]
            subprocess.run(command, check=True, user=user, cwd=folder, stdout=subprocess.DEVNULL)

        run("initdb", "-A", "trust", "-U", "tests", "-E", "UTF8", "--locale=C", "--no-sync")
        settings = f"-k {folder} -c listen_addresses= -c fsync=off -c jit=off"
        run("pg_ctl", "-w", "-l", f"{folder}/log", "-o", settings, "start")
        try:
            with psycopg.connect(
                host=folder, user="tests", dbname="postgres", autocommit=True
            ) as own:
                yield own
        finally:
            run("pg_ctl", "-m", "immediate", "stop")


def connected(dialect):
    if dialect == "postgres":
        return _postgres()
    module = sqlite3 if dialect == "sqlite" else pytest.importorskip("duckdb")
    return closing(module.connect(":memory:"))


def _quoted(name):
    return '"' + name.replace('"', '""') + '"'


def _type(column):
    if column.dtype == "float32":
        return "REAL"
    kinds = {"f": "DOUBLE PRECISION", "i": "BIGINT", "b": "BOOLEAN", "M": "DATE"}
    return kinds.get(column.dtype.kind, "TEXT")


def _cells(column):
    if column.dtype.kind == "M" or column.dtype == "float32":
        values = column.astype(str).map(str if column.dtype.kind == "M" else float)
    else:
        values = column
    return values.astype(object).where(column.notna(), None).tolist()


def select(dialect, connection, frame, query, table="policies", types=None):
    """Return the names and the rows of a query on a frame, which gets a first column n."""
    kinds = {name: _type(column) for name, column in frame.items()} | (types or {})
    columns = ", ".join(f"{_quoted(name)} {kind}" for name, kind in kinds.items())
    connection.execute(f"DROP TABLE IF EXISTS {_quoted(table)}")
    connection.execute(f"CREATE TABLE {_quoted(table)} (n INTEGER, {columns})")
    rows = list(zip(range(len(frame)), *(_cells(x) for _, x in frame.items()), strict=True))
    if dialect == "postgres":
        with connection.cursor().copy(f"COPY {_quoted(table)} FROM STDIN") as copy:
            for row in rows:
                copy.write_row(row)
    else:
        for start in range(0, len(rows), 500):
            some = rows[start : start + 500]
            marks = ", ".join([f"({', '.join('?' * len(rows[0]))})"] * len(some))
            cells = [cell for row in some for cell in row]
            connection.execute(f"INSERT INTO {_quoted(table)} VALUES {marks}", cells)
    cursor = connection.execute(query)
    return [x[0] for x in cursor.description], sorted(cursor.fetchall(), key=lambda row: row[0])
