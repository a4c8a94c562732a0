"""Second views for inputs that come with none, from the neighbour graph of a sample of them all.

The sample holds the inputs themselves or, where their distances mean little, their embeddings.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import torch
from torch import Generator, Tensor
from torch.utils.data import DataLoader, IterableDataset, RandomSampler

from .._core.devices import to_working
from .._core.precision import numerical
from .._core.team import Team
from .._core.torch_internals import with_fresh_workers
from .._core.vectors import highest, unit
from .._inference.copies import distinct
from .._inference.embeddings.bounds import Bounds
from .._inference.embeddings.fitting import cluster_vectors
from .._inference.graph.neighbours import nearest_rows
from ..data import Rows
from ..heads import Reservoir

#: Rows [M, ...] and their classes [M], which are −1 where unknown.
LabelledRows: TypeAlias = tuple[Tensor, Tensor]
# A partner is the end of a random walk, each step of which goes to one of so many nearest rows.
_NEAREST = 10
_STEPS = 2
# Training steps take turns among so many partitions, so that the errors of none are learned.
# Each is found on this share of the inputs.
_PARTITIONS = 3
_CLUSTERED_SHARE = 0.9
# Every training step searches the sample, so large inputs get a smaller one.
_SAMPLE_NUMBERS = 2**25
# A row whose squared distance is under this share of the typical one is the input itself.
_ITSELF = 1e-5


def _choose(options: Tensor, generator: Generator) -> Tensor:
    """Return one entry from each row."""
    size, width = options.shape
    column = torch.randint(width, (size, 1), generator=generator, device=options.device)
    return options.gather(1, column)[:, 0]


@dataclass(frozen=True)
class Partners:
    """Distinct ``inputs`` [M, ...] in order of their known ``classes`` [M], which may be −1.

    Distances are between flattened inputs, or their directions if ``spherical``. ``keys`` [M, F]
    are those, less ``centre`` and over ``spread``, and ``neighbours`` [M, k] each one's nearest.
    If the inputs come ``clustered``, the classes are their clusters.
    """

    inputs: Tensor
    classes: Tensor
    keys: Tensor
    neighbours: Tensor
    centre: Tensor
    spread: Tensor
    spherical: bool
    bounds: Bounds | None
    clustered: bool = False

    @classmethod
    @numerical
    def among(
        cls,
        inputs: Tensor,
        classes: Tensor,
        spherical: bool,
        bounds: Bounds | None,
        clustered: bool = False,
    ) -> "Partners | None":
        """Link a sample of inputs, unless there are too few to have neighbours."""
        inputs = to_working(inputs)
        classes = to_working(classes)
        flat = unit(inputs.flatten(1).float()) if spherical else inputs.flatten(1).float()
        centre = flat.mean(0)
        spread = (flat - centre).square().sum(1).mean().sqrt().clamp_min(1e-30)
        keys = (flat - centre) / spread
        kept = distinct(Rows.of(keys))[0]
        if len(kept) <= _NEAREST:
            return None
        kept = kept[classes[kept].argsort(stable=True)]
        generator = torch.Generator(keys.device).manual_seed(0)
        neighbours = nearest_rows(keys[kept], generator, _NEAREST).index
        linked = inputs[kept], classes[kept], keys[kept], neighbours
        return cls(*linked, centre, spread, spherical, bounds, clustered)

    def fits(self, x: Tensor) -> bool:
        """Tell whether these inputs have the sample's shape."""
        return x.shape[1:] == self.inputs.shape[1:]

    @cached_property
    def clusters(self) -> Tensor:
        """Each input's cluster in a few partitions, [P, M]. A head's own would drift coarser."""
        if self.clustered:
            return self.classes.expand(_PARTITIONS, -1)
        x = self.inputs.flatten(1).float()
        generator = torch.Generator(x.device).manual_seed(0)
        runs = []
        for _ in range(_PARTITIONS):
            # The rows that a run leaves out only get labels.
            draws = torch.rand(len(x), generator=generator, device=x.device)
            weight = ((draws < _CLUSTERED_SHARE) | (self.classes >= 0)).double()
            state = cluster_vectors(x, self.spherical, generator, self.classes, self.bounds, weight)
            runs.append(state.labels())
        return torch.stack(runs)

    @torch.compiler.disable
    def labelled(self, count: int, seed: int) -> tuple[Tensor, Tensor]:
        """Return up to so many random inputs of known classes, and those classes."""
        generator = torch.Generator("cpu").manual_seed(seed)
        first = int((self.classes < 0).sum())
        order = torch.randperm(len(self.classes) - first, generator=generator, device="cpu")
        row = first + order[:count]
        return self.inputs[row], self.classes[row]

    @torch.compiler.disable
    @numerical
    def draw(self, x: Tensor, known: Tensor | None, seed: int) -> tuple[Tensor, Tensor]:
        """Return a partner for each input, and the ``clusters`` [2·N] of the inputs, then of those.

        An input of a known class gets a classmate half the time. A clustered one does whenever its
        walk leaves its cluster, or loose rows would draw each other into one cluster.
        """
        generator = torch.Generator(self.keys.device).manual_seed(seed)
        flat = to_working(x).flatten(1).float()
        query = ((unit(flat) if self.spherical else flat) - self.centre) / self.spread
        square = torch.linalg.vector_norm(self.keys, dim=1).square()
        closeness, near = highest(
            torch.addmm(square, query, self.keys.mT, beta=-1, alpha=2), _NEAREST + 1
        )
        itself = query.square().sum(1, keepdim=True) - closeness[:, :1] < _ITSELF
        row = _choose(near[:, 1:].where(itself, near[:, :-1]), generator)
        for _ in range(_STEPS - 1):
            row = _choose(self.neighbours[row], generator)
        if self.clustered:
            own = self.classes[near[:, 0]]
            known = own.where(own != self.classes[row], -1)
        if known is not None:
            known = to_working(known).long()
            first, end = (torch.searchsorted(self.classes, known + past) for past in (0, 1))
            coin, place = torch.rand(2, len(x), generator=generator, device=row.device)
            classmate = first + (place * (end - first)).long()
            wanted = (coin < 0.5) | self.clustered
            row = classmate.where((known >= 0) & (classmate < end) & wanted, row)
        clusters = self.clusters[seed % _PARTITIONS, torch.cat([near[:, 0], row])]
        return self.inputs[row].to(x), clusters.to(x.device)


def nearest_in_batch(x: Tensor) -> Tensor:
    """Return the position of each row's nearest other one, for when there is no graph."""
    flat = x.detach().flatten(1).float()
    return torch.cdist(flat, flat).fill_diagonal_(torch.inf).argmin(1)


def can_be_read_again(loader: object) -> bool:
    """Tell whether a pass over this loader takes nothing away from training."""
    if isinstance(loader, DataLoader):
        return not isinstance(loader.dataset, IterableDataset)
    if not isinstance(loader, Sequence):
        return False
    return all(isinstance(batch, Tensor | Mapping) for batch in loader)


def sample_inputs(
    loader: DataLoader[Any] | Sequence[object],
    batches: int,
    read: Callable[[object], tuple[Tensor | None, Tensor | None]],
    memory: int,
    team: Team,
) -> LabelledRows | None:
    """Return a uniform sample of all ranks' inputs, on the host, and their classes.

    ``read`` gives a batch's inputs and classes. Inputs that are None or vary in shape give None.
    """
    sampler = getattr(loader, "sampler", None)
    shuffled = isinstance(sampler, RandomSampler) or getattr(sampler, "shuffle", False)
    if isinstance(loader, DataLoader):  # Persistent workers must stay where the trainer left them.
        loader = with_fresh_workers(loader)
    reservoir = None
    with torch.random.fork_rng(devices=[]):
        for x, known in map(read, itertools.islice(loader, batches)):
            if x is None or (reservoir is not None and x.shape[1:] != reservoir.shape):
                reservoir = None
                break
            if reservoir is None:
                room = min(memory, _SAMPLE_NUMBERS // x.shape[1:].numel() // team.size)
                reservoir = Reservoir(max(room, 1), x.shape[1:])
            reservoir.add(x, known)
            if shuffled and len(reservoir) == reservoir.capacity:
                break
    return gathered(reservoir, team)


def gathered(reservoir: Reservoir | None, team: Team) -> LabelledRows | None:
    """Return all ranks' samples and classes on the host, or None unless they all have one shape."""
    parts = team.gather(None if reservoir is None else reservoir.sample(torch.device("cpu")))
    whole = [part for part in parts if part is not None]
    if len(whole) < len(parts) or len({inputs.shape[1:] for inputs, _ in whole}) > 1:
        return None
    inputs, classes = map(torch.cat, zip(*whole, strict=True))
    return inputs, classes
