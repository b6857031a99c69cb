import pytest
from pydantic import PydanticUserError, create_model

from fieldmesh.model.schema import Record, suggest


def test_the_first_use_of_a_record_does_not_read_the_callers_locals():
    """Python 3.13.0 crashes where that happens inside some comprehensions."""
    kind = create_model("Late", __base__=Record, size=("Local", ...))

    def use(Local):
        return kind(size=Local(1))

    with pytest.raises(PydanticUserError, match="not fully defined"):
        use(int)


def test_a_suggestion_ignores_case():
    assert suggest("SPHERICAL", ["askey", "spherical"]) == 'Did you mean "spherical"?'
