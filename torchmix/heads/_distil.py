"""Drawing the borders of a fine vMF mixture's clusters with as few components as fit in a head."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._core.groups import count_labels, group_sum
from .._core.indices import flatnonzero
from .._core.vectors import direction
from .._inference.graph.components import Components
from ..data import Rows
from ..families import VMFParams
from ..special import vmf_log_normalizer
from ._slots import by_cluster, shared_weights

_PICKING_ROUNDS = 4
_MOVES = 25


@dataclass(frozen=True)
class _Sketch:
    """``loc`` [M, D] and ``owner`` [M] of components; the others, [K], are of their clusters."""

    loc: Tensor
    owner: Tensor
    concentration: Tensor
    log_normalizer: Tensor
    log_weights: Tensor

    def _terms(self, x: Tensor) -> Tensor:
        offset = self.log_normalizer[self.owner] + shared_weights(self.log_weights, self.owner)
        natural = self.concentration[self.owner, None] * self.loc
        return torch.addmm(offset.to(x.dtype), x, natural.to(x.dtype).mT)

    def mistakes(self, x: Tensor, labels: Tensor) -> Tensor:
        """Return the positions of the rows that don't get their labels."""

        def likeliest(_: slice, some: Tensor) -> Tensor:
            return by_cluster(self._terms(some), self.owner, len(self.log_weights)).argmax(1)

        found = Rows.of(x).collect(likeliest, len(self.owner))
        return flatnonzero(found != labels)

    def corrected(self, x: Tensor, labels: Tensor, rate: Tensor) -> "_Sketch":
        """Take a step of Kohonen's LVQ2 on wrongly labelled rows, at each component's ``rate``.

        A row draws its cluster's best component towards it, and pushes the best other one away.
        """
        terms = self._terms(x)
        own = self.owner == labels[:, None]
        count = len(self.owner)
        step = torch.zeros_like(self.loc)
        rows = 1 / rate
        for sign, others in ((1, ~own), (-1, own)):
            best = terms.masked_fill(others, -math.inf).argmax(1)
            pulls = count_labels(best, count)
            step += sign * (group_sum(x, best, None, count) - pulls[:, None] * self.loc)
            rows = rows + pulls
        return replace(self, loc=direction(self.loc + step / rows[:, None]))


def distil(
    fine: Components, x: Tensor, component: Tensor, labels: Tensor, count: int, room: int
) -> tuple[VMFParams, Tensor, Tensor]:
    """Return at most ``room`` components that give unit rows their ``labels``, as far as they can.

    The first ``count`` are the clusters' means. The others are those of ``fine`` whose rows, by
    ``component`` [N], would else go astray. Also return each one's cluster, and the clusters' log
    weights.
    """
    sizes = count_labels(labels, count)
    rows = Rows.of(x)
    kappa = fine.params.concentration
    kappa = kappa.amax().expand(count).scatter_reduce(0, fine.owner, kappa, "amin")
    sketch = _Sketch(
        direction(group_sum(x, labels, None, count)),
        rows.arange(count),
        kappa,
        vmf_log_normalizer(x.shape[1], kappa),
        sizes.log().clamp_min(-1e9).log_softmax(0),
    )
    unused = rows.zeros(len(fine)) + 1
    wrong = sketch.mistakes(x, labels)
    for left in range(_PICKING_ROUNDS, 0, -1):
        astray = count_labels(component[wrong], len(fine)) * unused
        astray, picked = astray.topk(min((room - len(sketch.owner)) // left, len(fine)))
        if len(picked := picked[astray > 0]):
            unused[picked] = 0
            loc = torch.cat([sketch.loc, fine.params.loc[picked]])
            sketch = replace(sketch, loc=loc, owner=torch.cat([sketch.owner, fine.owner[picked]]))
            wrong = sketch.mistakes(x, labels)
    typical_rows = (sizes / count_labels(sketch.owner, count))[sketch.owner] + 1
    best = sketch
    fewest = len(wrong)
    for move in range(_MOVES):
        if not fewest:
            break
        sketch = sketch.corrected(x[wrong], labels[wrong], (1 - move / _MOVES) / typical_rows)
        if len(wrong := sketch.mistakes(x, labels)) < fewest:
            best = sketch
            fewest = len(wrong)
    return fine.model.params(best.loc, kappa[best.owner]), best.owner, best.log_weights
