"""Special functions and random draws that stay accurate where the usual ones overflow."""

from ._bessel import bessel_ratio, log_bessel_iv
from ._draws import log_dirichlet, log_gamma
from ._kummer import log_kummer
from ._spd_normalizer import spd_log_normalizer, spd_mean_squared_distance

__all__ = [
    "bessel_ratio",
    "log_bessel_iv",
    "log_dirichlet",
    "log_gamma",
    "log_kummer",
    "spd_log_normalizer",
    "spd_mean_squared_distance",
]
