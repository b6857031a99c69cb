"""A live network keeps its covariance while all that it was fitted on stays the same. The hint carries it.

A search never starts from the last answer, for then a live network would differ from a batch run.
"""

import hashlib
import math
from collections.abc import Mapping

from ...model.fitting.search import Found
from ...model.kernels import EVERYWHERE, FAMILIES, Covariance, Family, Term, TimeKernel
from ...model.model import Model
from ...model.settings import Anisotropy

_PREFIX = "kernel."
_FLAGS = ("converged", "structure", "at_bound")
_IN_TIME = ("constant", "exponential", "matern32", "daily")


def digest_of(grounds: bytes) -> int:
    """Short enough for a float."""
    return int.from_bytes(hashlib.blake2b(grounds, digest_size=6).digest())


def as_hint(found: Found, digest: float, model: Model) -> dict[str, float]:
    """In named numbers. `digest` stands for all that the search depended on."""
    covariance, families = found.covariance, _every_family(model)
    numbers = {"digest": digest, "noise": covariance.noise, "terms": len(covariance.terms)}
    numbers |= {name: getattr(found, name) for name in _FLAGS}
    numbers |= {name: value for name, value in covariance.anisotropy or () if value is not None}
    for place, term in enumerate(covariance.terms):
        form = {
            "family": families.index(term.family),
            "time": _IN_TIME.index(term.time.kind),
            "own": term.own,
        }
        numbers |= {f"{place}.{name}": value for name, value in (term.numbers() | form).items()}
    return {_PREFIX + name: float(value) for name, value in numbers.items()}


def recalled(hint: Mapping[str, float], digest: float, model: Model) -> Found | None:
    """None if the hint is of other readings, or is not whole."""
    kept, families = {name.removeprefix(_PREFIX): value for name, value in hint.items()}, _every_family(model)
    if kept.get("digest") != digest:
        return None

    def term(place: int) -> Term:
        return Term(
            variance=kept[f"{place}.variance"],
            family=families[int(kept[f"{place}.family"])],
            length=kept.get(f"{place}.length", math.inf),
            time=TimeKernel(_IN_TIME[int(kept[f"{place}.time"])], kept.get(f"{place}.scale", math.inf)),
            joins="sensor" if kept[f"{place}.own"] else "all",
        )

    try:
        terms = tuple(map(term, range(int(kept["terms"]))))
        stretch = {name: kept[name] for name in Anisotropy.model_fields if name in kept}
        covariance = Covariance(terms, kept["noise"], Anisotropy(**stretch) if stretch else None)
        return Found(covariance, math.nan, **{name: bool(kept[name]) for name in _FLAGS})
    except (LookupError, ValueError):
        return None


def of_covariance(hint: Mapping[str, float]) -> dict[str, float]:
    """The part of a hint that changes no bit of the next estimate."""
    return {name: value for name, value in hint.items() if name.startswith(_PREFIX)}


def _every_family(model: Model) -> list[Family]:
    return [EVERYWHERE, *FAMILIES.values(), *(term.family for term in model.terms().values())]
