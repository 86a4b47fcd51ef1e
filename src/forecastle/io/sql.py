"""Read and write the tables of any database that SQLAlchemy can open.

A table is named by the database's URL with the parameter ``table``, and optionally ``schema``. A
last parameter ``query`` takes their place for reading. SQLAlchemy is imported only when it is used.
"""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, unquote_plus, urlencode

import pandas as pd

from forecastle.errors import DataError, require_extra, some
from forecastle.io.indexing import with_one_type_per_column
from forecastle.places import Place, Remote, hiding_secrets

# These statements make writers take turns, from before they create a table until they commit.
# Without its statement, Python's SQLite driver would not begin a transaction for CREATE TABLE.
_TAKE_TURNS = {
    "sqlite": "BEGIN IMMEDIATE",
    "postgresql": "SELECT pg_advisory_xact_lock(hashtext('forecastle'))",
}
BATCH_ROWS = 50_000  # So many rows are held as Python objects at a time.


@contextlib.contextmanager
def connected(database: Place, writing: bool = False) -> Iterator[Any]:
    """Yield a SQLAlchemy connection, whose errors become a ``DataError`` without secrets.

    A path is an SQLite file. The block is one transaction, which is committed only if it is
    ``writing``.
    """
    import sqlalchemy as sa

    with hiding_secrets(text := os.fspath(database)):
        try:
            is_file = isinstance(database, Path)
            url = sa.URL.create("sqlite", database=text) if is_file else sa.make_url(text)
            is_sqlite = url.get_backend_name() == "sqlite"
            if is_sqlite and not writing and not Path(url.database or "").is_file():
                raise FileNotFoundError(f'There is no database "{database}".')
            if url.drivername in ("postgres", "postgresql"):  # SQLAlchemy knows only the second.
                url = url.set(drivername="postgresql")
                require_extra("postgres", "PostgreSQL")
            seconds_to_wait = {"timeout": 600} if is_sqlite else {}
            engine = sa.create_engine(url, poolclass=sa.NullPool, connect_args=seconds_to_wait)
            with engine.connect() as connection:
                if writing and (statement := _TAKE_TURNS.get(engine.name)):
                    connection.exec_driver_sql(statement)
                yield connection
                if writing:
                    connection.commit()
        except (sa.exc.SQLAlchemyError, pd.errors.DatabaseError) as error:
            # The driver's own error is the one without a long list of the statement's values.
            cause = getattr(error, "orig", error.__cause__) or error
            raise DataError(
                f'The database "{database}" cannot be {"written" if writing else "read"}: '
                f"{getattr(cause, 'orig', cause)}"
            ) from None


@dataclass(frozen=True)
class Table:
    """A table or a query in a database."""

    database: Remote
    name: str | None
    schema: str | None
    query: str | None

    @classmethod
    def at(cls, url: Remote, name: object = None) -> Table:
        """Split a URL. ``name`` is the table to use if the URL has none.

        A query runs to the end of the URL. It is taken as it is written if it holds a space, so
        that ``+``, ``&`` and ``%`` need no escaping.
        """
        head, *queries = re.split(r"[?&]query=", url.query, maxsplit=1)
        query = next(
            (text if re.search(r"\s", text) else unquote_plus(text) for text in queries), None
        )
        options = dict(parse_qsl(head[1:]))
        name, schema = options.pop("table", name), options.pop("schema", None)
        if (name is None) == (query is None):
            raise DataError(f'End the URL of "{url}" with either ?table=NAME or ?query=SELECT ...')
        database = replace(url, query=f"?{urlencode(options)}".rstrip("?"))
        return cls(database, None if query else str(name), schema, query)

    def __str__(self) -> str:
        return f"{self.database}?table={self.name}" if self.name else f"{self.database}?query"

    def read(self) -> pd.DataFrame:
        """Return all rows."""
        import sqlalchemy as sa

        with connected(self.database) as connection:
            if self.query:  # Without parameters, no driver takes "%" or ":" for a placeholder.
                rows = connection.execution_options(no_parameters=True).exec_driver_sql(self.query)
            else:
                rows = connection.execute(sa.select("*").select_from(self._clause()))
            return pd.DataFrame.from_records(
                rows.all(), columns=list(rows.keys()), coerce_float=True
            )

    def check_writable(self) -> None:
        """Refuse a query, or a database that cannot be reached."""
        if self.query:
            raise DataError(f'"{self}" cannot be written. Name a table with ?table=NAME.')
        with connected(self.database, writing=True):
            pass

    def write(self, rows: pd.DataFrame) -> None:
        """Replace the table's rows in one transaction, or create the table.

        An existing table keeps its definition, and so its views, indexes and permissions.
        """
        import sqlalchemy as sa

        rows = with_one_type_per_column(rows)
        with connected(self.database, writing=True) as connection:
            if connection.dialect.name == "sqlite":  # Its dates would lose their offsets.
                rows = rows.astype(dict.fromkeys(rows.select_dtypes("datetimetz"), str))
            if (inspector := sa.inspect(connection)).has_table(self.name, self.schema):
                present = [
                    column["name"] for column in inspector.get_columns(self.name, self.schema)
                ]
                if len(lacking := rows.columns.difference(present, sort=False)):
                    raise DataError(
                        f'"{self}" was not replaced, because it has no column {some(lacking)}. '
                        "Write to another table, or drop this one first."
                    )
                connection.execute(self._clause().delete())
            rows.to_sql(
                self.name,
                connection,
                schema=self.schema,
                if_exists="append",
                index=False,
                chunksize=BATCH_ROWS,
            )

    def _clause(self) -> Any:
        """Return the table for a statement. SQLAlchemy quotes a name that could be read as SQL."""
        import sqlalchemy as sa

        return sa.table(str(self.name), schema=self.schema)
