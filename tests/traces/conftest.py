import itertools

import pytest

import edgecdn


@pytest.fixture
def read(tmp_path):
    """Reads a trace from these files' bytes or texts."""
    numbers = itertools.count()

    def read(*files, **options):
        paths = [tmp_path / f"log{next(numbers)}" for _ in files]
        for path, data in zip(paths, files, strict=True):
            path.write_bytes(data.encode() if isinstance(data, str) else data)
        return edgecdn.read_trace(*paths, **options)

    return read
