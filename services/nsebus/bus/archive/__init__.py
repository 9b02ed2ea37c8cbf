"""The archive of Parquet files, as both `nsebus archive` and `history` see it.

A source's trade date of a topic is one file, whose footer says how far in Kafka it reaches. The day as it
stands is that file, changed by the records that Kafka has beyond it. `history` gives this, and `archive`
writes it back. Neither needs the records that the file was made from.

Every module here imports pyarrow, which is optional. So call `require_pyarrow` first, and import them late.
"""

from importlib.util import find_spec

from nsebus.base.errors import SetupError


def require_pyarrow(user: str) -> None:
    if find_spec("pyarrow") is None:
        raise SetupError(f"{user} needs pyarrow; run pip install pyarrow")
