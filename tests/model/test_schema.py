from typing import Annotated

import pytest
from pydantic import PydanticUserError, create_model

from fieldmesh.model.schema import ADDED, Floats, Record, stored, suggest


def test_the_first_use_of_a_record_does_not_read_the_callers_locals():
    """Python 3.13.0 crashes where that happens inside some comprehensions."""
    kind = create_model("Late", __base__=Record, size=("Local", ...))

    def use(Local):
        return kind(size=Local(1))

    with pytest.raises(PydanticUserError, match="not fully defined"):
        use(int)


def test_a_suggestion_ignores_case():
    assert suggest("SPHERICAL", ["askey", "spherical"]) == 'Did you mean "spherical"?'


def test_an_added_field_is_stored_only_where_it_says_something():
    class Grown(Record):
        old: int = 0
        new: Annotated[tuple[int, ...], ADDED] = ()
        array: Annotated[Floats | None, ADDED] = None

    assert stored(Grown()) == {"old": 0}
    assert stored(Grown(new=(1,))) == {"old": 0, "new": (1,)}
    assert list(stored(Grown(array=[1.0, 2.0]))) == ["old", "array"]
