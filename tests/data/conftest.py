import pytest

from pmmh.model import Model, system_of


@pytest.fixture(scope="session")
def make_system():
    """A one-state model, observed as "y", with any of its tables replaced."""

    def make(**tables):
        defaults = {
            "t0": 0,
            "states": {"x": 1},
            "parameters": {"a": "Normal(0, 1)"},
            "equations": {"dx": "a * dt + dW"},
            "observations": {"y": "Normal(x, 1)"},
        }
        return system_of(Model(**defaults | tables))

    return make


@pytest.fixture(scope="session")
def save(tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "table.csv"

    def save(content, encoding="utf-8"):
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return save
