from zlib import crc32

import numpy as np
import pytest

from fieldmesh.agents.web.recent import Snapshot

NAMES = {crc32(name.encode()): name for name in ("a1", "b", "süd")}
FORMAT_1 = (
    "0100000040fc54d941010000000165cdcd41030000002348e16c0000c07f000080bf0000a0bf000040bf454f"
    "98020000a04000000000000080bf0000803f82bc88c90000c0bf0000803f0000000000000040f9efbe71"
)


def test_a_stored_snapshot_opens_for_the_sensors_that_are_still_there():
    values = 1e9 + np.array([[np.nan, 7, 0.5], [1, 2, 3], [0.75, 1, 2], [1.25, 3, 4]])
    snapshot = Snapshot(1.7e9, ("a1", "gone", "süd"), values, after_failure=True, lost=frozenset({"b"}))
    for packed in (snapshot.packed(), bytes.fromhex(FORMAT_1)):
        found = Snapshot.unpacked(packed, NAMES)
        assert found._replace(values=None) == snapshot._replace(ids=("a1", "süd"), values=None)
        np.testing.assert_array_equal(found.values, values[:, [0, 2]])


@pytest.mark.parametrize("packed", ["", "02" + FORMAT_1[2:], FORMAT_1[:60]])
def test_a_damaged_or_later_one_is_refused(packed):
    with pytest.raises(ValueError):
        Snapshot.unpacked(bytes.fromhex(packed), NAMES)
