import numpy as np
import pytest
from pydantic import Field, PydanticUserError, create_model

from fieldmesh.model.schema import Floats, Record, stated, suggest


def test_the_first_use_of_a_record_does_not_read_the_callers_locals():
    """Python 3.13.0 crashes where that happens inside some comprehensions."""
    kind = create_model("Late", __base__=Record, size=("Local", ...))

    def use(Local):
        return kind(size=Local(1))

    with pytest.raises(PydanticUserError, match="not fully defined"):
        use(int)


def test_a_suggestion_ignores_case():
    assert suggest("SPHERICAL", ["askey", "spherical"]) == 'Did you mean "spherical"?'


def test_a_field_is_stated_only_where_it_departs_from_its_default():
    class Grown(Record):
        kind: str = "Grown"
        old: int
        new: tuple[int, ...] = ()
        array: Floats | None = None
        rows: Floats = Field(default_factory=lambda: np.zeros(0))

    assert stated(Grown(old=0, rows=[])) == {"kind": "Grown", "old": 0}
    assert stated(Grown(old=0, new=(1,))) == {"kind": "Grown", "old": 0, "new": (1,)}
    assert list(stated(Grown(old=0, array=[1.0, 2.0], rows=[0.0]))) == ["kind", "old", "array", "rows"]
