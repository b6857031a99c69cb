"""What the scores mean, in plain words."""

from typing import Literal, TypeAlias

from .scores import Accuracy

Grade: TypeAlias = Literal["good", "weak", "poor"]

_POOR, _WEAK = 0.9, 0.7  # of the plain mean's error: the map explains under a fifth, or half, of the variance
_FLATTERED = 1.5
_NARROW, _WIDE = 0.85, 0.5  # the band's coverage; the RMSE in std
_JUDGED: dict[Grade, str] = {
    "good": "the map is clearly better than the plain mean",
    "weak": "the map is only somewhat better than the plain mean",
    "poor": "the map is hardly better than the plain mean, if at all",
}


def grade_of(scores: Accuracy) -> Grade:
    share = scores.rmse / scores.baseline_rmse if scores.baseline_rmse else 1.0
    return "poor" if share >= _POOR else "weak" if share >= _WEAK else "good"


def judge(scores: Accuracy, where: str, baseline: str = "the plain mean's") -> str:
    grade = grade_of(scores)
    errors = f"its error is {scores.rmse:.3g}, and {baseline} {scores.baseline_rmse:.3g}"
    return f"{grade.capitalize()}. {where} {_JUDGED[grade]}: {errors}."


def verdict(single: Accuracy, blocks: Accuracy | None, unit: str) -> str:
    """Blocks decide, since a map is read between the sensors."""
    if blocks is None:
        return f"{judge(single, 'At the sensors')} {band(single)} The gaps between them could not be tested."
    sentences = [judge(blocks, f"Between the sensors{unit}")]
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


def band(scores: Accuracy) -> str:
    covers = f"it covers {scores.coverage:.0%}"
    if scores.coverage < _NARROW:
        return f"The 95% band is too narrow: {covers}."
    if scores.standardized_rmse < _WIDE:
        return f"The 95% band is wider than it need be: {covers}."
    return f"The 95% band can be trusted: {covers}."
