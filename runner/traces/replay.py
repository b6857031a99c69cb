"""From trace files to a verdict on them, and to the result that they hold."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from ...agents import migrations
from ...agents.blueprint import REVISION, Blueprint, BlueprintRecord
from ...agents.traces.replay import Divergence, Replay, Tally
from ...files.outputs.formats import OutputSettings
from ...model.errors import InputError
from ...model.notices import traces as say
from ...model.notices.notice import Notice
from ...model.schema import parse, suggest
from ...transport.trace.format import Json
from ...transport.trace.reader import Line, Trace, open_traces
from ..result import Result
from .gather import Gatherer, Survey, lenient
from .record import RunRecord
from .rerun import difference, rerun


@dataclass(frozen=True)
class Replayed:
    """`tally` is None where nothing was recomputed. There is no result after a divergence."""

    tally: Tally | None
    divergence: Divergence | None
    notices: list[Notice]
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
    today: bool = False,
) -> Replayed:
    """A `tolerance` of zero asks for the same bits, and None for the recorded result with nothing recomputed.

    A trace of other algorithms gives its recorded result, or with `today` that of today's agents on its readings.
    """
    traces = open_traces(paths)
    first, header = traces[0], migrations.trace_header(traces[0].header())
    run = _run_of(header, first)
    unchecked = _why_not_checked(header, first, tolerance)
    blueprint = _blueprint(header, first, None if unchecked else plugins or {})
    survey = Survey(traces, agent, epoch)
    _check_choices(survey, agent, epoch)
    gatherer = Gatherer(blueprint, survey.choice, run)
    tally, divergence = None, None
    if unchecked or tolerance is None:
        gatherer.read(traces, agent)
    else:
        replay = Replay(traces, blueprint, tolerance, gatherer.hear)
        tally, divergence = replay.tally, replay.run(agent)
    # A part of a run's field must not pass for the run's own, unless a part was asked for.
    written = divergence is None and (gatherer.whole or run is None or agent is not None)
    result = gatherer.result(unchecked) if written else None
    if result is not None and unchecked and tolerance is not None:
        try:
            again = rerun(traces, _blueprint(header, first, plugins or {}), gatherer)
            unchecked.append(_compared(result, again, blueprint, written=today))
            gatherer = again if today else gatherer
        except InputError as error:
            if today:
                raise InputError(f"--today: today's agents cannot be run on this trace: {error}") from None
            unchecked.append(say.not_rerun(str(error)))
        result = gatherer.result(unchecked)
    notices = [*map(say.cut_off, survey.cuts), *(tally.gaps if tally else ()), *unchecked]
    failure = None if result is not None else survey.failure
    output = run.output if run and gatherer.whole else OutputSettings()
    return Replayed(tally, divergence, notices, failure, result, output)


def _why_not_checked(header: Json, trace: Trace, tolerance: float | None) -> list[Notice]:
    if tolerance is None:
        return [say.not_recomputed()]
    if trace.algorithms == REVISION:
        return []
    made_by = header.get("made_by")
    release = f"fieldmesh {made_by.get('fieldmesh')!s:.30}" if isinstance(made_by, dict) else "that release"
    notice = say.other_algorithms(trace.path.name, trace.algorithms, REVISION, release)
    if not tolerance:
        raise InputError(f"{notice.text} Without --exact, the recorded result is written.")
    return [notice]


def _compared(recorded: Result, again: Gatherer, blueprint: Blueprint, *, written: bool) -> Notice:
    result = again.result(())
    assert result is not None
    return difference(recorded.field, result.field, blueprint.model.transform, written=written)


def _run_of(header: Json, trace: Trace) -> RunRecord | None:
    run = header.get("run")
    return None if run is None else lenient(RunRecord, run, _header_line(trace))


def _blueprint(header: Json, trace: Trace, plugins: Mapping[str, object] | None) -> Blueprint:
    """With None for `plugins`, it is only for writing a result, which takes only the scale and the calibration."""
    stored, source = header["blueprint"], f"{trace.path.name}, line 1"
    if plugins is not None:
        record = parse(BlueprintRecord, stored, source)
    else:
        model = stored.get("model")
        if isinstance(model, dict):
            model = {key: model.get(key, {}) for key in ("transform", "calibration")}
        record = lenient(BlueprintRecord, stored | {"model": model}, _header_line(trace))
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
