import io

import pytest

from hwlink.tables import TableOptions, read_table

READER_ARGUMENTS = ("target", "labels", "columns")


@pytest.fixture(scope="session")
def read():
    """Read text or bytes as a table; keywords go to the reader or to its options."""

    def read(content, **keywords):
        data = content.encode() if isinstance(content, str) else content
        arguments = {key: keywords.pop(key) for key in READER_ARGUMENTS if key in keywords}
        return read_table(io.BytesIO(data), TableOptions(**keywords), **arguments)

    return read
