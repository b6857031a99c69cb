"""From trace files to a verdict on them, and to the result that they hold."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from ...agents import revision
from ...agents.blueprint import Blueprint, BlueprintRecord
from ...agents.traces import recorder
from ...agents.traces.replay import Divergence, Replay, Tally
from ...files.outputs.formats import OutputSettings
from ...model.errors import InputError
from ...model.schema import parse, suggest
from ...model.settings import ModelSettings
from ...transport.trace.format import Json
from ...transport.trace.reader import Line, Trace, open_traces
from ..result import Result
from .gather import Gatherer, Survey, lenient
from .record import RunRecord


@dataclass(frozen=True)
class Replayed:
    """`tally` is None where nothing was recomputed. There is no result after a divergence."""

    tally: Tally | None
    divergence: Divergence | None
    notes: list[str]
    failure: str | None  # of the recorded run itself
    result: Result | None
    output: OutputSettings


def replay_traces(
    paths: Sequence[Path],
    *,
    tolerance: float | None,
    agent: str | None = None,
    epoch: int | None = None,
    plugins: Mapping[str, object] | None = None,
) -> Replayed:
    """A `tolerance` of zero asks for the same bits, and None for the recorded result with nothing recomputed."""
    traces = open_traces(paths)
    header = traces[0].header()
    run = _run_of(header, traces[0])
    doubts = _why_not_recomputed(header, traces[0], tolerance)
    blueprint = _blueprint(header, traces[0], None if doubts else plugins or {})
    survey = Survey(traces, agent, epoch)
    _check_choices(survey, agent, epoch)
    gatherer = Gatherer(blueprint, survey.choice, run)
    tally, divergence = None, None
    if doubts or tolerance is None:
        gatherer.read(traces, agent)
    else:
        replay = Replay(traces, blueprint, tolerance, gatherer.hear)
        tally, divergence = replay.tally, replay.run(agent)
    notes = [f"{cut}. All that comes before the cut was read." for cut in survey.cuts]
    notes += [*(tally.gaps if tally else ()), *doubts]
    # A part of a run's field must not pass for the run's own, unless a part was asked for.
    written = divergence is None and (gatherer.whole or run is None or agent is not None)
    result = gatherer.result(doubts) if written else None
    failure = None if result is not None else survey.failure
    output = run.output if run and gatherer.whole else OutputSettings()
    return Replayed(tally, divergence, notes, failure, result, output)


def _why_not_recomputed(header: Json, trace: Trace, tolerance: float | None) -> list[str]:
    if tolerance is None:
        return ["Nothing was recomputed or checked: the result is the recorded one."]
    if trace.algorithms == recorder.ALGORITHMS or _unchanged_since(trace.algorithms, header):
        return []
    made_by = header.get("made_by")
    release = f"fieldmesh {made_by.get('fieldmesh')!s:.30}" if isinstance(made_by, dict) else "that release"
    reason = (
        f"This fieldmesh cannot recompute {trace.path}: it was recorded with revision {trace.algorithms} of the "
        f"algorithms, and this is revision {recorder.ALGORITHMS}. To recompute it, install {release}."
    )
    if not tolerance:
        raise InputError(f"{reason} Without --exact, the recorded result is written.")
    return [f"{reason} Nothing was checked: the result is the recorded one."]


def _unchanged_since(earlier: int, header: Json) -> bool:
    """Whether this release computes the trace's model just as that revision did."""
    if not earlier < recorder.ALGORITHMS == revision.LATEST:
        return False
    try:
        return revision.revision_for(parse(ModelSettings, header["blueprint"].get("model"), "")) <= earlier
    except InputError:
        return False


def _run_of(header: Json, trace: Trace) -> RunRecord | None:
    run = header.get("run")
    return None if run is None else lenient(RunRecord, run, _header_line(trace))


def _blueprint(header: Json, trace: Trace, plugins: Mapping[str, object] | None) -> Blueprint:
    """With None for `plugins`, it is only for writing a result, which takes no more of the model than its scale."""
    stored, source = header["blueprint"], f"{trace.path}, line 1"
    if plugins is not None:
        record = parse(BlueprintRecord, stored, source)
    else:
        model = stored.get("model")
        scale = {"transform": model.get("transform", {})} if isinstance(model, dict) else model
        record = lenient(BlueprintRecord, stored | {"model": scale}, _header_line(trace))
    try:
        return Blueprint.from_record(record, plugins)
    except InputError as error:
        raise InputError(
            f"{source}: {error} Or give --recorded, for the result without recomputing."
        ) from None


def _header_line(trace: Trace) -> Line:
    return Line(trace.path, 1, b"", 0, "", "header", {})


def _check_choices(survey: Survey, agent: str | None, epoch: int | None) -> None:
    if agent is not None and agent not in survey.agents:
        raise InputError(
            f'--agent: the trace holds no agent "{agent}". {suggest(agent, sorted(survey.agents)[:20])}'
        )
    if epoch is not None and survey.choice is None:
        raise InputError(
            f"--epoch: the trace holds no estimate of epoch {epoch}. `fieldmesh trace` lists them."
        )


_LONGEST_VALUE = 200


def describe_agreement(tally: Tally, tolerance: float) -> str:
    done = f"Replayed {tally.inputs:,} inputs of {len(tally.agents):,} agent(s)."
    if not tally.inexact:
        return f"{done} All {tally.outputs:,} outputs match the record, bit for bit."
    return (
        f"{done} All {tally.outputs:,} outputs match the record within the tolerance of {tolerance:g}; "
        f"{tally.inexact:,} line(s) differ in their last digits."
    )


def describe_divergence(divergence: Divergence) -> str:
    text = f"the replay diverges at {_located(divergence)}"
    if divergence.line.type in ("Delivery", "Observe", "Ask"):
        text += (
            "\nThis input was changed after it was recorded: it does not fit the check or sums on its line."
        )
    if divergence.effect is not None:
        text += f"\nThe first output that differs is at {_located(divergence.effect)}"
    return text


def _located(divergence: Divergence) -> str:
    line, (field, recorded, recomputed) = divergence.line, divergence.difference
    what = line.kind
    if line.type == "Delivery":
        what += f" delivered from agent {line.fields.get('from')}"
    elif line.type == "Send":
        what += " sent"
    elif line.type == "Observe":
        what += " (readings)"
    return (
        f"{line.place}: agent {line.agent}, {what}, field {field}: "
        f"recorded {_shown(recorded)}, recomputed {_shown(recomputed)}."
    )


def _shown(value: object) -> str:
    text = str(value)
    return text if len(text) <= _LONGEST_VALUE else text[:_LONGEST_VALUE] + "…"
