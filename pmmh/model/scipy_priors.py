"""Frozen `scipy.stats` distributions, as the text that a model file would hold."""

import math
from typing import Any

from pmmh.errors import ModelError
from pmmh.model.messages import quote

_NAMES = (
    *("norm", "lognorm", "halfnorm", "truncnorm", "uniform", "loguniform", "reciprocal"),
    *("expon", "gamma", "invgamma", "beta", "t", "cauchy", "halfcauchy"),
)


def is_frozen(value: object) -> bool:
    return all(hasattr(value, attribute) for attribute in ("dist", "args", "kwds"))


def as_text(distribution: Any) -> str:
    """The same distribution as text, at full precision."""
    from scipy import stats

    name = getattr(distribution.dist, "name", None)
    if name not in _NAMES or type(distribution.dist) is not type(getattr(stats, name)):
        raise ModelError(
            f"the SciPy distribution {quote(name)} is not supported. Use {', '.join(_NAMES)}."
        )
    shapes = (distribution.dist.shapes or "").replace(",", " ").split()
    keys = [*shapes, "loc", "scale"]
    given = {"loc": 0, "scale": 1, **dict(zip(keys, distribution.args, strict=False))}
    try:
        *shape, location, scale = (float((given | distribution.kwds)[key]) for key in keys)
    except (TypeError, ValueError):
        raise ModelError(f"each argument of scipy.stats.{name} must be one number.") from None
    if not 0 < scale < math.inf:
        raise ModelError(f"the scale of scipy.stats.{name} must be positive, and is {scale}.")
    family, arguments = _translate(name, shape, location, scale)
    return f"{family}({', '.join(map(repr, arguments))})"


def _translate(
    name: str, shape: list[float], location: float, scale: float
) -> tuple[str, list[float]]:
    match name:
        case "norm":
            return "Normal", [location, scale]
        case "cauchy":
            return "Cauchy", [location, scale]
        case "t":
            return "StudentT", [*shape, location, scale]
        case "uniform":
            return "Uniform", [location, location + scale]
        case "truncnorm":
            return "TruncatedNormal", [location, scale, *(location + scale * z for z in shape)]
        case "halfnorm" if location != 0:
            return "TruncatedNormal", [location, scale, location, math.inf]
    if location != 0 or (name == "beta" and scale != 1):
        raise ModelError(
            f"no family expresses scipy.stats.{name} with loc={location:g} and scale={scale:g}. "
            "Give the prior to an unshifted parameter, and shift or stretch that in [definitions]."
        )
    return {
        "lognorm": ("LogNormal", [math.log(scale), *shape]),
        "halfnorm": ("HalfNormal", [scale]),
        "halfcauchy": ("HalfCauchy", [scale]),
        "expon": ("Exponential", [1 / scale]),
        "gamma": ("Gamma", [*shape, 1 / scale]),
        "invgamma": ("InverseGamma", [*shape, scale]),
        "beta": ("Beta", shape),
    }.get(name, ("LogUniform", [scale * limit for limit in shape]))
