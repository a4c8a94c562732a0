"""The density of a vMF head, which is apart from the components that label.

Those are sharpened and nudged to draw borders, so their own density is poor. This one is a table
[slots, D + 1] of each component's κ·μ and log weight. A table of zeros is the uniform law.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.vectors import direction
from .._inference.context import FitContext
from .._inference.dp.chain import start_chain
from .._inference.dp.sampler import Sampler
from .._inference.dp.summary import point_estimate
from .._inference.run import run_quietly
from ..distributions import MixtureLaw, VonMisesFisher, mixture_of
from ..families import ClusterModel
from ._slots import MASKED

# Budgets for speed: the rounds of the warm-up, and the rows that it sees, by count or by numbers.
_ROUNDS = 3
_ROWS = 2048
_NUMBERS = 2**19


def sampled_clusters(
    context: FitContext, model: ClusterModel, labels: Tensor
) -> tuple[ClusterModel, Any, Tensor, Tensor]:
    """Return a Dirichlet process's model, clusters, log weights and labels, from these labels."""
    sampler = Sampler(context, n_warmup=_ROUNDS, n_samples=0)
    start = sampler.start(start_chain(context, model, labels, context.max_clusters, 1.0))
    chain = run_quietly(sampler, start)[0].chain
    return chain.model, *point_estimate(context, chain)


def density_table(loc: Tensor, concentration: Tensor, log_weights: Tensor, slots: int) -> Tensor:
    """Return the table of M components."""
    natural = concentration[:, None] * loc
    unused = slots - len(natural)
    weights = pad(log_weights, (0, unused), value=MASKED)
    return torch.cat([pad(natural, (0, 0, 0, unused)), weights[:, None]], 1)


def fitted_density(context: FitContext, model: ClusterModel, labels: Tensor) -> Tensor:
    """Return the table of a Dirichlet process on the rows, which starts from their clusters."""
    rows = context.rows
    index = rows._spread_out(max(_ROWS, _NUMBERS // rows.shape.numel()), len(rows))
    _, params, log_weights, _ = sampled_clusters(context.on(index), model, labels[index])
    return density_table(params.loc, params.concentration, log_weights, context.max_clusters)


def density_law(table: Tensor) -> MixtureLaw:
    """Return the mixture that a table holds."""
    natural = table[:, :-1]
    components = VonMisesFisher(direction(natural), natural.norm(dim=1), validate_args=False)
    return mixture_of(table[:, -1].clone(), components)
