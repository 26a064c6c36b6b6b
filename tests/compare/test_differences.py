import numpy as np

from tests.compare.differences import differences


def test_the_largest_change_comes_first_and_none_can_hide():
    figure = np.array([1.0, 2.0, np.nan])
    then = dict.fromkeys(("same", "moved", "spoiled", "mended", "reshaped", "gone"), figure)
    now = {
        "same": figure.copy(),
        "moved": figure + np.array([0, 1e-6, 0]),
        "spoiled": np.array([1, np.nan, np.nan]),
        "mended": np.array([1.0, 2, 3]),
        "reshaped": figure[:2],
        "new": figure,
    }
    (*broken, moved, same), new = differences(then, now)
    assert {each.name for each in broken if each.relative == np.inf} == set(then) - {
        "same",
        "moved",
    }
    assert (moved.name, moved.remark) == ("moved", "at [1]: 2 is now 2.000001")
    assert np.isclose(moved.relative, 5e-7)
    assert (same.relative, new) == (0, ["new"])
