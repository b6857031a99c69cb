"""One changed number is reported at its own line, with what stands there and what should."""

import math
import random
import shutil
import subprocess
from functools import reduce
from operator import getitem

import pytest
from traced import files, files_of, find, read, replay, write

from fieldmesh.model.errors import InputError


def change(line, path, how):
    holder = reduce(getitem, path[:-1], line)
    before = holder[path[-1]]
    holder[path[-1]] = how(before)
    return holder[path[-1]], before


def name_of(path):
    return "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in path)[1:]


def floats(value, path=()):
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from floats(item, (*path, key))
    elif isinstance(value, float) and value:
        yield path


@pytest.mark.parametrize(
    ("type", "kind", "path"),
    [
        ("Send", "Share", ("message", "values", 0, 0)),
        ("Send", "Partial", ("message", "round")),
        ("Send", "ZReply", ("message", "values", 0, 0)),
        ("Send", "Share", ("bytes",)),
        ("Delivery", "Share", ("message", "values", 0, 0)),
        ("Delivery", "Share", ("message", "step")),
        ("Delivery", "Relay", ("message", "message", "round")),
        ("Observe", None, ("values", 1)),
        ("Ask", None, ("coordinates", 1, 0)),
        ("Report", None, ("z", 0)),
        ("Answer", None, ("at_points", 1, 2)),
    ],
)
def test_a_changed_number_is_named_with_both_values(lines, tmp_path, type, kind, path):
    number, line = find(lines, type, kind, skip=30 if kind in ("Share", "Relay") else 0)
    recorded, before = change(line, path, lambda value: value + 1)
    replayed = replay(write(tmp_path / "edited.jsonl", lines))
    at, difference, _ = replayed.divergence
    assert (at.number, at.agent, at.kind) == (number, line["agent"], kind or type)
    assert difference == (name_of(path), recorded, pytest.approx(before, rel=1e-11))
    assert replayed.result is None


def test_any_number_changed_by_a_millionth_of_itself_is_found_at_its_line(pair, tmp_path):
    lines, choose = read(pair), random.Random(1).choice
    for type in ("Send", "Delivery", "Operand", "Progress", "Observe", "Ask", "Report", "Answer") * 2:
        places = [
            (n, path) for n, line in enumerate(lines) if line.get("type") == type for path in floats(line)
        ]
        place, path = choose(places)
        _, before = change(lines[place], path, lambda value: value * (1 + 1e-6))
        assert replay(write(tmp_path / "edited.jsonl", lines)).divergence.line.number == place + 1, path
        change(lines[place], path, lambda _, before=before: before)


def test_the_command_exits_1_and_names_a_changed_reading_and_the_first_message_that_it_changes(
    cli, lines, tmp_path
):
    number, line = find(lines, "Observe", agent="2")
    before, line["values"] = line["values"][0], [99.5]
    write(tmp_path / "edited.jsonl", lines)
    done = cli("replay", "edited.jsonl")
    assert done.returncode == 1
    cause = (
        f"line {number}: agent 2, Observe (readings), field values[0]: recorded 99.5, recomputed {before}."
    )
    assert cause in done.stderr
    assert (
        f"line {find(lines, 'Send', agent='2')[0]}: agent 2, Partial sent, field message.values["
        in done.stderr
    )
    assert not (tmp_path / "replayed").exists()


def test_the_agents_are_really_run_so_a_changed_model_or_a_reading_with_fitting_sums_diverges(
    lines, tmp_path
):
    lines[0]["blueprint"]["model"]["kernel"]["variance"] = 1.001
    divergence = replay(write(tmp_path / "model.jsonl", lines)).divergence
    assert (divergence.effect or divergence).line.kind == "Share"
    lines[0]["blueprint"]["model"]["kernel"]["variance"] = 1.0
    line = find(lines, "Observe", agent="2")[1]
    line["values"], line["sums"]["values"] = [9.5], [9.5, 9.5]
    effect = replay(write(tmp_path / "reading.jsonl", lines)).divergence.effect
    assert effect.line.number == find(lines, "Send", agent="2")[0]


def test_without_the_senders_lines_a_changed_delivery_is_still_pinned_to_its_own(lines, tmp_path):
    lines = [line for line in lines if line.get("agent", "3") == "3"]
    number, line = find(lines, "Delivery", "Share", skip=10)
    line["message"]["values"][0][0] += 1
    at, difference, effect = replay(write(tmp_path / "own.jsonl", lines), agent="3").divergence
    assert (at.number, difference.field) == (number, "check")
    assert effect.line.number > number


@pytest.mark.parametrize("type", ["Send", "Delivery"])
def test_a_last_bit_passes_unless_the_same_bits_are_asked_for(small, lines, tmp_path, type):
    number, line = find(lines, type, "Share", skip=30)
    change(line, ("message", "values", 0, 0), lambda value: math.nextafter(value, math.inf))
    edited = write(tmp_path / "edited.jsonl", lines)
    assert files_of(replay(edited), tmp_path) == files(small.parent / "run")
    assert replay(edited, tolerance=0.0).divergence.line.number == number


def test_a_change_at_another_agent_does_not_concern_the_one_replayed(lines, tmp_path):
    find(lines, "Observe", agent="1")[1]["values"][0] += 1
    edited = write(tmp_path / "edited.jsonl", lines)
    assert replay(edited, agent="4").divergence is None
    assert replay(edited, agent="1").divergence.line.agent == "1"


def test_a_sent_message_that_is_missing_or_doubled_is_a_divergence(lines, tmp_path):
    number, line = find(lines, "Send", "ZReply")
    for edited in (lines[: number - 1] + lines[number:], [*lines[:number], line, *lines[number:]]):
        at, difference, _ = replay(write(tmp_path / "edited.jsonl", edited)).divergence
        assert at.agent == line["agent"]
        assert abs(at.number - number) == 1
        assert {difference.recorded, difference.recomputed} == {"ZReply", "nothing"}


def test_no_value_of_the_wrong_kind_ends_in_anything_but_a_message(pair, tmp_path):
    lines, choose, outcomes = read(pair), random.Random(2).choice, set()
    samples = {key: line for line in reversed(lines[1:]) for key in line}
    for key, line in samples.items():
        before, line[key] = line[key], choose([None, -1, 2.5, "x", [], [[1], []], {}, {"$array": 1}])
        try:
            replayed = replay(write(tmp_path / "edited.jsonl", lines))
            outcomes.add("agreed" if replayed.divergence is None else "diverged")
        except InputError as error:
            assert "edited.jsonl, line" in str(error)
            outcomes.add("refused")
        line[key] = before
    assert outcomes >= {"diverged", "refused"}


@pytest.mark.skipif(not shutil.which("jq"), reason="needs jq")
def test_every_number_survives_jq(small, tmp_path):
    copy = tmp_path / "copy.jsonl"
    copy.write_bytes(subprocess.run(["jq", "-cS", ".", small], capture_output=True, check=True).stdout)
    assert copy.read_bytes() != small.read_bytes()
    assert (
        files_of(replay(copy, tolerance=0.0), tmp_path)["field.csv"]
        == files(small.parent / "run")["field.csv"]
    )
