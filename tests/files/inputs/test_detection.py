import pytest

WELLS = "x,As\n1,6.4\n2,< 6\n3,<0.5\n4,42\n"


@pytest.mark.parametrize("cell", ["<0.5", "< 0.5", "<=0.5", "≤0.5", '"<0,5"', "<.5", "<5e-1", " <0.50 "])
def test_a_reading_below_a_limit_is_censored_and_is_counted(load, cell):
    data = load(f"x,As\n1,{cell}\n2,{cell}\n3,42\n")
    assert (data.value.tolist(), data.cleaned) == ([0.5, 0.5, 42], {"below_limit": 2})
    assert data.censored.tolist() == [True, True, False]
    assert (
        "2 reading(s) below a detection limit as censored (first at readings.csv, line 2)" in data.warnings[0]
    )


@pytest.mark.parametrize(
    ("rule", "values"),
    [
        ("half", [6.4, 3, 0.25, 42]),
        ("zero", [6.4, 0, 0, 42]),
        ("limit", [6.4, 6, 0.5, 42]),
        ("skip", [6.4, 42]),
    ],
)
def test_another_rule_can_be_set(load, rule, values):
    data = load(WELLS, below_limit=rule)
    assert (data.value.tolist(), data.cleaned) == (values, {"below_limit": 2})
    assert data.censored is None


def test_the_rule_can_be_changed_as_advised_or_turned_off(load, follow, refusal):
    assert follow(load(WELLS).warnings[0]).value.tolist() == [6.4, 0, 0, 42]
    assert 'line 3: "< 6" in column "As" is not a number' in refusal(WELLS, below_limit="error")
    assert load(WELLS, missing="< 6").value.tolist() == [6.4, 0.5, 42]


@pytest.mark.parametrize("cell", ["ND", "n.d.", "BDL", "<LOD", "< DL", "<LOQ"])
def test_not_detected_needs_its_limit_and_the_advice_keeps_the_clean_wells(load, refusal, follow, cell):
    text = f"x,As\n1,{cell}\n2,{cell}\n3,42\n"
    assert follow(refusal(text)).value.tolist() == [0, 0, 42]
    assert load(text, detection_limit=2).value.tolist() == [2, 2, 42]


def test_a_trace_is_nothing_and_a_reading_above_a_limit_is_that_limit(load):
    data = load("x,rain\n1,T\n2,>200\n3,0.4\n")
    assert data.value.tolist() == [0, 200, 0.4]
    assert "above a limit" in data.warnings[0] and "a trace as 0" in data.warnings[1]


def test_the_sign_may_have_a_column_of_its_own_but_not_that_of_another_quantity(load):
    text = "x,As,As_flag,Pb\n1,6,<,4\n2,8,,2\n"
    assert load(text, value="As").value.tolist() == [6, 8]
    assert load(text, value="Pb").value.tolist() == [4, 2]
    assert load("x,qualifier,result\n1,<,6\n2,,8\n").value.tolist() == [6, 8]


def test_rows_that_are_not_chosen_are_neither_counted_nor_refused(load):
    data = load("x,parameter,value\n1,As,2\n1,Pb,<1\n1,colour,brown\n", where={"parameter": "As"})
    assert (data.value.tolist(), data.warnings) == ([2], ())


@pytest.mark.parametrize(
    "cell", ["0.5 U", "<0.5U", "ND<0.5", "ND (0.5)", "nd(<0.5)", "<LOD (0.5)", "LT 0.5", "&lt;0.5"]
)
def test_laboratories_spell_a_limit_in_many_ways(load, cell):
    assert load(f"x,As\n1,{cell}\n2,42\n").value.tolist() == [0.5, 42]


@pytest.mark.parametrize(
    "text",
    [
        "x,value,MDL\n1,ND,4\n2,7,1\n3,,1\n",
        "x,ResultDetectionConditionText,value,DetectionQuantitationLimitMeasure/MeasureValue\n"
        "1,Not Detected,,4\n2,,7,1\n3,Not Reported,,1\n",
        "x,value,Qualifier,Reporting Limit\n1,,U,4\n2,7,,1\n3,,BD,1\n",
    ],
)
def test_the_limit_may_have_a_column_of_its_own(load, text):
    data = load(text)
    assert (data.value.tolist(), data.cleaned) == ([4, 7], {"below_limit": 1})


def test_no_advice_drops_a_clean_well(refusal, follow):
    assert "missing" not in refusal("x,As\n1,<0.5*\n2,42\n")
    assert follow(refusal(WELLS, below_limit="error")).censored.tolist() == [False, True, True, False]


@pytest.mark.parametrize(
    ("cells", "values", "unit"),
    [
        ("True false NA TRUE", [1, 0, 1], ""),
        ("N Y N", [0, 1, 0], ""),
        ("N NNE w", [0, 22.5, 270], "°"),
    ],
)
def test_yes_and_no_and_the_points_of_the_compass_are_readings(load, cells, values, unit):
    data = load("x,value\n" + "".join(f"{x},{cell}\n" for x, cell in enumerate(cells.split())))
    assert (data.value.tolist(), data.unit) == (values, unit)


def test_a_word_among_numbers_is_no_reading_and_an_unknown_one_is_named(refusal):
    assert '"on" in column' in refusal("x,value\n1,3.5\n2,on\n3,off\n")
    assert """data.missing=["calm"]""" in refusal("x,value\n1,N\n2,SW\n3,calm\n")
