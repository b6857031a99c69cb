"""A validation in a notebook."""

from pathlib import Path

import pytest

from fieldmesh.runner.validation.scores import Validation

STORED = Validation.model_validate_json((Path(__file__).parent / "validation_v1.json").read_bytes())


def test_a_notebook_shows_the_scores_and_text_stays_text():
    shown = STORED.model_copy(update={"warnings": ["sensor <b>"]})._repr_html_()
    assert f"<td>{STORED.rmse:.4g}</td>" in shown and "sensor &lt;b&gt;" in shown


def test_the_variogram_is_a_frame():
    pytest.importorskip("pandas")
    rows = STORED.variogram_frame().to_dict("records")
    assert rows and rows == [each.model_dump() for each in STORED.variogram]
