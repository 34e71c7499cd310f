from tests.traces.conftest import read

__all__ = ["read"]
