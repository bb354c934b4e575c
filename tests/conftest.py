"""Fixtures that tests in several folders share."""

from pathlib import Path

import pytest

pytest.register_assert_rewrite("references")

CHECKOUT = Path(__file__).parent.parent


@pytest.fixture(scope="session")
def reference_data():
    """A function from a data set's file name to its path, which skips where it is absent."""

    def find(name):
        folders = [CHECKOUT / "examples" / "data", CHECKOUT.parent / "shared" / "data"]
        for folder in folders:
            if (folder / name).exists():
                return folder / name
        pytest.skip(f"{name} is not distributed with the project")

    return find
