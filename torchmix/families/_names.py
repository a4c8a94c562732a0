"""Families by name."""

from . import Family, GaussianFamily, SPDFamily, TangentGaussianFamily, VMFFamily, WatsonFamily

_FAMILIES: dict[str, type[Family]] = {
    "vmf": VMFFamily,
    "tangent_gaussian": TangentGaussianFamily,
    "watson": WatsonFamily,
    "spd": SPDFamily,
    "gaussian": GaussianFamily,
}


def as_family(family: str | Family) -> Family:
    """Return the family that an argument stands for."""
    if isinstance(family, Family):
        return family
    if isinstance(family, str) and family in _FAMILIES:
        return _FAMILIES[family]()
    raise ValueError(f"family must be a Family or one of {list(_FAMILIES)}, got {family!r}")
