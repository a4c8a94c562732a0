"""Adding a batch to the kept rows, and deciding whether to cluster them again."""

from torch import Generator, Tensor
from torch.linalg import vector_norm

from ..._core.groups import group_sum, rank_in_group, tally
from ...data import Rows
from .fitting import examples
from .sample import Sample, priority_sample, without_copies

_EXEMPLARS = 10
# Budgets for speed. The clusters are found again once the rows that came since are this share of
# those that they were found on. So all the fits of a stream cost a few times the last one.
_OVERDUE = 0.6
# A batch with new topics is clustered as it comes, so its rows count for only this share. With so
# few rows kept, clustering them all costs hardly more.
_NOVEL_BACKLOG, _FEW_ROWS = 0.3, 1000


def exemplars(sample: Sample, count: int) -> tuple[Tensor, Tensor]:
    """Return the rows nearest to their clusters' means, by cluster and best first, and those."""
    x, label = sample.x, sample.label
    sizes = tally(label, sample.weight, count).clamp_min(1e-300)
    means = group_sum(x, label, sample.weight, count) / sizes[:, None]
    near = means.to(x.dtype)
    distance = Rows.of(x).collect(lambda at, x: vector_norm(near[label[at]].sub_(x), dim=1))
    order = distance.argsort(stable=True)
    order = order[label[order].argsort(stable=True)]
    return order[rank_in_group(label[order]) < _EXEMPLARS], means


def pooled(kept: Sample, batch: Sample, room: int, generator: Generator) -> Sample:
    """Return a sample of both. Exemplars, examples of classes and new strays are the last to go."""
    sample = without_copies(kept.cat(batch.replace(x=batch.x.to(kept.x.dtype))))
    if len(sample) <= room:
        return sample
    first = sample.stray | examples(sample.known, room)
    first[exemplars(sample, int(sample.label.max()) + 1)[0]] = True
    chosen, weight = priority_sample(sample.weight, room, generator, first)
    return sample[chosen].replace(weight=weight)


def backlog(batch: Sample, novel: bool) -> float:
    """Return how many rows a batch adds to those that wait to be clustered."""
    return len(batch) * (_NOVEL_BACKLOG if novel else 1.0)


def is_overdue(kept: Sample, waiting: float, novel: bool) -> bool:
    """Return whether so many rows have come since the clusters were found that it is time again."""
    return waiting >= _OVERDUE * int(kept.settled.sum()) or (novel and len(kept) < _FEW_ROWS)
