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

# For the project's other packages; only what is in __all__ is public.
from ._bessel import log_sphere_area, vmf_concentration, vmf_log_normalizer, vmf_log_peak
from ._kummer import (
    log_kummer_laplace,
    tilted_beta_moments,
    tilted_beta_peak,
    watson_concentration,
    watson_log_peak,
)
from ._scalar_proposal import NEAR, ScalarProposal
from ._spd_normalizer import check_spd_size, spd_scale
from ._spd_spectrum import spd_log_eigenvalues
from ._tilted_beta import tilted_beta_angle
from ._wishart import sample_wishart, wishart_log_normalizer, wishart_log_prob
