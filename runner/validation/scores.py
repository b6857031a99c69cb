"""The scores of a test, and what they mean in plain words. The agents made the predictions; this only sums them up."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
from scipy.special import ndtr, ndtri

from ...files.outputs.table import Column, as_frame
from ...model.arrays import Matrix, Vector
from ...model.notices.files import flags, some
from ...model.notices.notice import Notice
from ...model.schema import Record
from ...model.transform import Transform
from ..job import Job
from ..result import Result
from .holdout import Cells, Trial

if TYPE_CHECKING:
    import pandas

Grade: TypeAlias = Literal["good", "weak", "poor"]

_POOR, _WEAK = 0.9, 0.7  # of the plain mean's error: the map explains under a fifth, or half, of the variance
_FLATTERED, _ALIKE = 1.5, 0.95
_NARROW, _WIDE = 0.85, 0.5  # the band's coverage; the RMSE in std
_NARROW_WHERE_HIGH = 0.7  # a fifth of the sensors are few, and their coverage scatters more
_MISS = 2 / 0.05  # what the interval score charges for each unit outside the 95% band
_QUANTILES = 200
_SHOWN = ("rmse", "baseline_rmse", "mae", "bias", "coverage")  # in a notebook
# The simpler ways, by their keys.
RIVALS = {
    "step_means": "the others' mean in each step",
    "separate_maps": "a separate map for each step",
    "interpolation": "interpolation in time",
    "references_alone": "a map from the references alone",
}
_WHERE = {
    "references": "At references left out",
    "stations": "At stations left out",
    "stretches": "On stretches of track left out",
    "vehicles": "On whole tracks left out",
}
_JUDGED: dict[Grade, str] = {
    "good": "the map is clearly better than the plain mean",
    "weak": "the map is only somewhat better than the plain mean",
    "poor": "the map is hardly better than the plain mean, if at all",
}


class Accuracy(Record):
    rmse: float
    mae: float
    bias: float
    crps: float
    coverage: float
    standardized_rmse: float
    baseline_rmse: float
    median_mae: float | None = None  # the files of earlier releases lack these three
    interval_score: float | None = None
    high_coverage: float | None = None  # in the fifth that is predicted highest. Directions have none.


class BlockAccuracy(Accuracy):
    """Each block counts alike, as each stands for about as much of the map."""

    blocks: int
    sensors_scored: int
    gap: float


class Rival(Record):
    """A simpler way, and the model, on the same cells."""

    cells: int
    rmse: float
    model_rmse: float


class CellAccuracy(Accuracy):
    """Over time, or of a mixed network. The baseline is the plain mean of all cells, whatever their step."""

    cells: int
    step_means: Rival | None
    separate_maps: Rival | None
    interpolation: Rival | None
    references_alone: Rival | None = None


class VariogramBin(Record):
    distance: float
    pairs: int
    semivariance: float
    expected: float


class Validation(Accuracy):
    """The content of validation.json. docs/model/validation.md explains each key."""

    format: int = 1
    converged: bool
    scale: str
    sensors_scored: int
    sensors_not_scored: list[str]
    kernel: dict[str, Any]
    noise: dict[str, float]
    fitted: list[str]
    suspects: list[str]
    variogram: list[VariogramBin]
    warnings: list[str]
    blocks: BlockAccuracy | None = None
    grade: str = ""
    verdict: str = ""
    time: dict[str, Any] | None = None
    stations: CellAccuracy | None = None
    stretches: CellAccuracy | None = None
    references: CellAccuracy | None = None
    vehicles: CellAccuracy | None = None
    calibration: dict[str, Any] | None = None

    @property
    def tests(self) -> dict[str, CellAccuracy]:
        """Those that leave out cells. The first is the one that decides."""
        tests = {name: getattr(self, name) for name in ("references", "stations", "stretches", "vehicles")}
        return {name: scores for name, scores in tests.items() if scores is not None}

    def variogram_frame(self) -> "pandas.DataFrame":
        """A row for each bin of the variogram."""
        names = VariogramBin.model_fields
        return as_frame({name: np.array([getattr(each, name) for each in self.variogram]) for name in names})

    def _repr_html_(self) -> str:
        tests = self.tests or {"sensors": self, "blocks": self.blocks}
        rows = ["<th>left out</th>" + "".join(f"<th>{name}</th>" for name in _SHOWN)]
        for label, scores in tests.items():
            if scores is not None:
                rows.append(
                    f"<th>{label}</th>" + "".join(f"<td>{getattr(scores, name):.4g}</td>" for name in _SHOWN)
                )
        table = "".join(f"<tr>{row}</tr>" for row in rows)
        warnings = "".join(f"<p>Warning: {escape(warning)}</p>" for warning in self.warnings)
        return f"<div><p><strong>{escape(self.verdict)}</strong></p><table>{table}</table>{warnings}</div>"


@dataclass(frozen=True, eq=False)
class Validated:
    validation: Validation
    job: Job
    result: Result  # of all sensors, at no points
    cells: Cells
    trials: dict[str, Trial]  # by the name of the test
    table: dict[str, Column]  # the columns of validation.csv


def score(transform: Transform, cells: Cells, trial: Trial, weight: Vector | None = None) -> Accuracy:
    """Of the cells that the trial predicted. `weight` has an entry for each of those."""
    scored = np.isfinite(trial.mean) & cells.present
    level, std = trial.level[scored], trial.level_std[scored]
    median, (lower, upper) = transform.back(level), transform.band(level, std)
    average = cells.nearest(transform.back(trial.level))[scored]
    plain = trial.rivals["plain"]
    residual, baseline = (
        transform.difference(cells.nearest(each), each)[scored] for each in (trial.mean, plain)
    )
    # About the median, so that directions are measured the shorter way round.
    off = transform.difference(average.clip(*transform.settings.limits), median)
    outside = np.maximum(np.maximum(lower - median - off, off - (upper - median)), 0)
    covered = (outside <= 1e-14 * np.abs(average).max()).astype(np.float64)
    weight = np.ones(len(average)) if weight is None else weight
    high = level >= np.quantile(level, 0.8)

    def mean(values: Vector) -> float:
        return float(np.average(values, weights=weight))

    return Accuracy(
        rmse=math.sqrt(mean(np.square(residual))),
        mae=mean(np.abs(residual)),
        bias=mean(residual),
        crps=mean(crps(transform, average, level, std)),
        coverage=mean(covered),
        standardized_rmse=math.sqrt(mean(np.square(standardized(transform, average, level, std)))),
        baseline_rmse=math.sqrt(mean(np.square(baseline))),
        median_mae=mean(np.abs(transform.difference(average, median))),
        interval_score=mean(upper - lower + _MISS * outside),
        high_coverage=None if transform.circular else float(np.average(covered[high], weights=weight[high])),
    )


def score_cells(transform: Transform, cells: Cells, trial: Trial) -> CellAccuracy | None:
    """The same over time, beside the simpler ways. None if the trial predicted nothing."""
    residual = cells.nearest(trial.mean) - trial.mean
    if not (scored := np.isfinite(residual)).any():
        return None

    def rival(predicted: Matrix | None) -> Rival | None:
        if predicted is None or not (both := scored & np.isfinite(predicted)).any():
            return None
        other, own = (cells.nearest(predicted) - predicted)[both], residual[both]
        return Rival(cells=len(own), rmse=math.sqrt(np.mean(other**2)), model_rmse=math.sqrt(np.mean(own**2)))

    rivals: dict[str, Any] = {name: rival(trial.rivals.get(name)) for name in RIVALS}
    return CellAccuracy(**dict(score(transform, cells, trial)), cells=int(scored.sum()), **rivals)


def standardized(transform: Transform, average: Vector, level: Vector, std: Vector) -> Vector:
    """The residual on the scale, in std. A level beyond a bound predicts that bound."""
    seen, predicted = (each.clip(*transform.ends) for each in (transform.forward(average), level))
    return transform.difference(seen, predicted) / np.maximum(std, 1e-100)


def crps(transform: Transform, average: Vector, level: Vector, std: Vector) -> Vector:
    """The continuous ranked probability score, in the readings' unit.

    Of a normal forecast it is std · (w(2Φ(w) − 1) + 2φ(w) − 1/√π). Of any, it is twice its quantiles' mean loss.
    """
    if transform.straight:
        w = standardized(transform, average, level, std)
        return np.maximum(std, 1e-100) * (
            w * (2 * ndtr(w) - 1) + 2 * np.exp(-w * w / 2) / math.tau**0.5 - math.pi**-0.5
        )
    total = np.zeros(len(average))
    for share in (np.arange(_QUANTILES) + 0.5) / _QUANTILES:
        above = average - transform.back(level + ndtri(share) * std)
        total += np.maximum(share * above, (share - 1) * above)
    return 2 * total / _QUANTILES


def judged(found: Validation, notices: Sequence[Notice] = (), quantities: Sequence[str] = ()) -> Validation:
    """With its grade and verdict. `notices` are those of the run, and `quantities` the others that it used."""
    # A map is read between the sensors, so the test that leaves the widest gaps decides.
    scores = next(iter(found.tests.values()), found.blocks or found)
    grade, sentences = _grade(scores), [_judgement(found, scores)]
    for notice in (each for each in notices if each.code == "classes_disagree"):
        told = notice.model_dump()
        flag = flags(reference={told["column"]: told["cell"]})
        if told["trusted"]:
            verdict = (
                f"Poor. The references disagree with the other sensors, and the map follows the others. Its error "
                f"of {scores.rmse:.3g} shows only how well those agree among themselves. Calibrate them with {flag}"
            )
            return found.model_copy(update={"grade": "poor", "verdict": verdict})
        sentences.append(
            f'That holds only if the sensors of "{told["cell"]}" differ for a true cause: see the warning.'
        )
    if quantities:
        sentences.append(
            f"That holds where {some(quantities)} {'is' if len(quantities) == 1 else 'are'} known."
        )
    if found.references:
        sentences += _against(found.references.references_alone, "the references alone", "That is")
    if found.blocks and found.blocks.rmse > _FLATTERED * found.rmse:
        sentences.append(f"Leave-one-out's {found.rmse:.3g} holds only close to a sensor.")
    if found.stations:
        sentences += _against(found.stations.step_means, "the other stations' mean in each step", "That is")
        sentences += _against(found.stations.separate_maps, "a separate map for each step", "It is")
    sentences.append(_band(scores))
    if found.vehicles and found.vehicles is not scores:
        sentences.append(
            f"A whole track, whose own offset is unknown, is missed by {found.vehicles.rmse:.3g}."
        )
    if found.stretches and found.stretches is not scores:
        sentences += _against(found.stretches.interpolation, "straight lines in time", "Filled gaps are")
        if found.stretches.coverage < _NARROW:
            sentences.append(
                f"In the stretches the band is too narrow: it covers {found.stretches.coverage:.0%}."
            )
    if scores is found:
        sentences.append("The gaps between them could not be tested.")
    elif found.blocks and _grade(scores) != "good":
        sentences.append(
            "Sensors in the gaps would help most."
            if _grade(found) == "good"
            else "The readings vary mostly between close neighbours: a covariate in mean.covariates may help."
        )
    return found.model_copy(update={"grade": grade, "verdict": " ".join(sentences)})


def _grade(scores: Accuracy) -> Grade:
    share = scores.rmse / scores.baseline_rmse if scores.baseline_rmse else 1.0
    if share >= _POOR:
        return "poor"
    return "weak" if share >= _WEAK or _only_the_time_effect(scores) else "good"


def _only_the_time_effect(scores: Accuracy) -> bool:
    """Whether maps over time follow what all sensors share, and show little in space."""
    rival = scores.step_means if isinstance(scores, CellAccuracy) else None
    return rival is not None and rival.model_rmse >= _POOR * rival.rmse


def _judgement(found: Validation, scores: Accuracy) -> str:
    where = "Between the sensors" if found.blocks else "At the sensors"
    where = next((_WHERE[name] for name in found.tests), where)
    grade = _grade(scores)
    judgement = _JUDGED[grade]
    if grade == "weak" and _only_the_time_effect(scores):
        judgement = "the maps follow the course in time, but their pattern in space adds little"
    errors = f"its error is {scores.rmse:.3g}, and the plain mean's {scores.baseline_rmse:.3g}"
    return f"{grade.capitalize()}. {where} {judgement}: {errors}."


def _against(rival: Rival | None, name: str, subject: str) -> list[str]:
    if rival is None:
        return []
    own, other, how = rival.model_rmse, rival.rmse, "about as good as"
    if own < _ALIKE * other:
        how = "better than"
    elif other < _ALIKE * own:
        how = "worse than"
    return [f"{subject} {how} {name}: {own:.3g} against {other:.3g}."]


def _band(scores: Accuracy) -> str:
    covers = f"it covers {scores.coverage:.0%}"
    if scores.coverage < _NARROW:
        return f"The 95% band is too narrow: {covers}."
    if scores.high_coverage is not None and scores.high_coverage < _NARROW_WHERE_HIGH:
        return f"The 95% band is too narrow at the peaks: {covers}, and there {scores.high_coverage:.0%}."
    if scores.standardized_rmse < _WIDE:
        return f"The 95% band is wider than it need be: {covers}."
    return f"The 95% band can be trusted: {covers}."
