"""What the scores mean, in plain words."""

from typing import Literal, TypeAlias

from .scores import Accuracy, CellAccuracy, Rival

Grade: TypeAlias = Literal["good", "weak", "poor"]

_POOR, _WEAK = 0.9, 0.7  # of the plain mean's error: the map explains under a fifth, or half, of the variance
_FLATTERED, _ALIKE = 1.5, 0.95
_NARROW, _WIDE = 0.85, 0.5  # the band's coverage; the RMSE in std
_JUDGED: dict[Grade, str] = {
    "good": "the map is clearly better than the plain mean",
    "weak": "the map is only somewhat better than the plain mean",
    "poor": "the map is hardly better than the plain mean, if at all",
}


def grade_of(scores: Accuracy) -> Grade:
    share = scores.rmse / scores.baseline_rmse if scores.baseline_rmse else 1.0
    return "poor" if share >= _POOR else "weak" if share >= _WEAK or _only_the_course(scores) else "good"


def _only_the_course(scores: Accuracy) -> bool:
    """Whether maps over time follow what all sensors share, and show little in space."""
    rival = scores.step_means if isinstance(scores, CellAccuracy) else None
    return rival is not None and rival.model_rmse >= _POOR * rival.rmse


def judge(scores: Accuracy, where: str, scale: str) -> str:
    grade = grade_of(scores)
    on_scale = f" on the {scale} scale" * (scale in ("log", "sqrt"))
    errors = f"its error{on_scale} is {scores.rmse:.3g}, and the plain mean's {scores.baseline_rmse:.3g}"
    if grade == "weak" and _only_the_course(scores):
        return f"Weak. {where} the maps follow the course in time, but their pattern in space adds little: {errors}."
    return f"{grade.capitalize()}. {where} {_JUDGED[grade]}: {errors}."


def verdict(single: Accuracy, blocks: Accuracy | None, scale: str, directions: bool) -> str:
    """Blocks decide, since a map is read between the sensors. `directions`: the readings look so, on another scale."""
    if directions:
        scores = blocks or single
        return (
            'Poor, if the readings are directions: set transform.scale = "angle". Taken as plain numbers, their error '
            f"is {scores.rmse:.3g}, and the plain mean's {scores.baseline_rmse:.3g}."
        )
    if blocks is None:
        return f"{judge(single, 'At the sensors', scale)} {band(single)} The gaps between them could not be tested."
    sentences = [judge(blocks, "Between the sensors", scale)]
    if blocks.rmse > _FLATTERED * single.rmse:
        sentences.append(f"Leave-one-out's {single.rmse:.3g} holds only close to a sensor.")
    sentences.append(band(blocks))
    if grade_of(blocks) != "good":
        near = grade_of(single) == "good"
        sentences.append(
            "Sensors in the gaps would help most."
            if near
            else "The readings vary mostly between close neighbours: a covariate in mean.covariates, or another "
            "transform.scale, may help."
        )
    return " ".join(sentences)


def verdict_over_time(stations: CellAccuracy, stretches: CellAccuracy | None, scale: str) -> str:
    sentences = [judge(stations, "At stations left out", scale)]
    sentences.append(_against(stations.step_means, "the other stations' mean in each step", "That is"))
    sentences += [_against(stations.separate_maps, "a separate map for each step", "It is"), band(stations)]
    if stretches is not None:
        sentences.append(_against(stretches.interpolation, "straight lines in time", "Filled gaps are"))
        if stretches.coverage < _NARROW:
            sentences.append(f"Their band is too narrow: it covers {stretches.coverage:.0%}.")
    return " ".join(filter(None, sentences))


def _against(rival: Rival | None, name: str, subject: str) -> str:
    if rival is None:
        return ""
    own, other = rival.model_rmse, rival.rmse
    how = (
        "better than"
        if own < _ALIKE * other
        else "worse than"
        if other < _ALIKE * own
        else "about as good as"
    )
    return f"{subject} {how} {name}: {own:.3g} against {other:.3g}."


def band(scores: Accuracy) -> str:
    covers = f"it covers {scores.coverage:.0%}"
    if scores.coverage < _NARROW:
        return f"The 95% band is too narrow: {covers}."
    if scores.standardized_rmse < _WIDE:
        return f"The 95% band is wider than it need be: {covers}."
    return f"The 95% band can be trusted: {covers}."
