"""Families by name."""

from typing import Any

from ..manifolds import build_manifold, describe_manifold
from ._elliptical.spd import SPDTangentFamily
from ._elliptical.sphere import TangentGaussianFamily
from ._elliptical.wrapped import NAMED, WrappedNormalFamily
from ._family import Family
from ._gaussian import GaussianFamily
from ._spd import SPDFamily
from ._vmf import VMFFamily
from ._watson import WatsonFamily

_FAMILIES: dict[str, type[Family]] = {
    "vmf": VMFFamily,
    "tangent_gaussian": TangentGaussianFamily,
    "watson": WatsonFamily,
    "spd": SPDFamily,
    "spd_tangent": SPDTangentFamily,
    "gaussian": GaussianFamily,
}


def as_family(family: str | Family) -> Family:
    """Return the family that an argument stands for."""
    if isinstance(family, Family):
        return family
    if isinstance(family, str) and family in _FAMILIES:
        return _FAMILIES[family]()
    if isinstance(family, str) and family in NAMED:
        return WrappedNormalFamily(family)
    raise ValueError(f"family must be a Family or one of {[*_FAMILIES, *NAMED]}, got {family!r}")


def family_settings(family: str | Family) -> str | dict[str, Any] | Family:
    """Describe one of the library's families in plain values; any other stays as it is."""
    if type(family) is WrappedNormalFamily:
        if isinstance(family.manifold, str):
            return {"name": family.manifold, "rank": family.rank}
        described = describe_manifold(family.manifold)
        return {"manifold": described, "rank": family.rank} if described else family
    names = {kind: name for name, kind in _FAMILIES.items()}
    if isinstance(family, str) or type(family) not in names:
        return family
    given = family.get_params()
    settings = {k: v.tolist() if hasattr(v, "tolist") else v for k, v in given.items()}
    return {"name": names[type(family)], **settings}


def family_from_settings(settings: dict[str, Any]) -> Family:
    """Undo :func:`family_settings`."""
    if "manifold" in settings:
        return WrappedNormalFamily(build_manifold(settings["manifold"]), settings["rank"])
    others = {k: v for k, v in settings.items() if k != "name"}
    return as_family(settings["name"]).set_params(**others)
