"""Write a test's cases as a table, with a name for each."""

import pytest


def table(columns, cases):
    """Run a test once for each case. The cases are keyed by their names."""
    return pytest.mark.parametrize(columns, cases.values(), ids=cases)
