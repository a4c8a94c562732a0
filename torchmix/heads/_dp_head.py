"""A Dirichlet process with a learned metric, for many small problems."""

import math
from typing import NamedTuple, Self

import torch
from torch import Generator, Tensor, nn

from .._core.aliases import ArrayLike, Data
from .._core.arguments import check_integer
from .._core.devices import to_home, to_working, working_device
from .._core.precision import full_precision, numerical, promote
from .._core.vectors import unit
from .._storage.registry import pickled_as, storable
from ..data import Directions, read_classes, read_table
from ..families import VMFFamily
from ..functional import dp_mixture
from ..nn import Resettable
from ._calls import check_known, read_mask
from ._metric import FOLDS, Sizes, Table, learn_metric, mapped_rows
from ._partition_loss import Process, pair_probabilities, partition_loss, together

# The pairs' probabilities are means over at most about so many of the sampler's steps.
_AVERAGED_STEPS = 8


@pickled_as("DPHeadOutput")
class DPHeadOutput(NamedTuple):
    """``labels`` [..., N], ``n_clusters`` [...] and ``same_probability`` [..., N, N].

    Labels count from each problem's largest cluster. Padding has the label −1 and probability 0.
    """

    labels: Tensor
    n_clusters: Tensor
    same_probability: Tensor


@storable("DPHead")
class DPHead(Resettable):
    """Clusters small problems, such as one album's faces, having learned from other classes.

    A row's direction x becomes that of weight·(x − centre), and those follow a Dirichlet-process
    mixture of vMF clusters with one concentration. The temperature softens the process's odds to
    calibrated probabilities, in ``loss`` and ``same_probability``.

    Args:
        dim: the length of a row.
        max_clusters: a cap on a problem's clusters; reaching it warns.
        n_samples: the exact steps of a call.
        random_state: the seed of ``fit``, and of a call that is given no generator.

    Attributes:
        centre, weight: [dim] and [dim, dim], at first 0 and the identity.
        log_concentration, log_alpha, log_temperature: [].

    >>> x = torch.eye(32)[:3].repeat(2, 8, 1) + 0.02 * torch.randn(2, 24, 32)
    >>> DPHead(32)(x).n_clusters
    tensor([3, 3])
    """

    centre: Tensor
    weight: Tensor
    log_concentration: Tensor
    log_alpha: Tensor
    log_temperature: Tensor

    def __init__(
        self, dim: int, *, max_clusters: int = 256, n_samples: int = 24, random_state: int = 0
    ) -> None:
        super().__init__()
        check_integer("dim", dim, 2)
        check_integer("max_clusters", max_clusters)
        check_integer("n_samples", n_samples)
        check_integer("random_state", random_state, 0)
        self.dim = dim
        self.max_clusters = max_clusters
        self.n_samples = n_samples
        self.random_state = random_state
        for name, value in self._initial_values().items():
            self.register_parameter(name, nn.Parameter(value))

    def _initial_values(self) -> dict[str, Tensor]:
        # These suit sentence embeddings.
        return {
            "centre": torch.zeros(self.dim),
            "weight": torch.eye(self.dim),
            "log_concentration": torch.tensor(math.log(0.4 * self.dim + 20)),
            "log_alpha": torch.tensor(0.0),
            "log_temperature": torch.tensor(math.log(4)),
        }

    def _process(self) -> Process:
        logs = self.log_concentration, self.log_alpha, self.log_temperature
        return Process(self.dim, *(to_working(value).double() for value in logs))

    def _embedded(self, x: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return the rows under the metric, and which of them count."""
        if x.ndim < 2 or x.shape[-1] != self.dim:
            raise ValueError(f"expected x of shape [..., N, {self.dim}], got {list(x.shape)}")
        real = (x != 0).any(-1)
        real = real if mask is None else real & read_mask(mask, real.shape)
        weight = promote(self.weight)
        x = unit(promote(x).where(real.unsqueeze(-1), 1)).to(weight.dtype)
        return to_working(mapped_rows(x, promote(self.centre), weight)), to_working(real)

    def loss(self, x: Tensor, labels: Tensor, mask: Tensor | None = None) -> Tensor:
        """Return how readily the process would leave the true classes, with gradients.

        It is the log loss, for each row, of three moves: a row's to another cluster, a merge of two
        classes, and a split of one. It never waits for the device.

        Args:
            x: [..., N, dim].
            labels: [..., N], integers that name each problem's classes; a negative one is unknown.
            mask: [..., N], False on padding.

        Returns:
            A scalar, the mean over the problems.
        """
        check_known(labels, x.shape[:-1], "labels")
        with full_precision(x):
            rows, real = self._embedded(x, mask)
            labels = to_working(labels)
            same = together(labels, real & (labels >= 0))
            value = partition_loss(self._process(), (rows @ rows.mT).double(), same)
        return to_home(value.to(rows.dtype), x.device)

    @numerical
    def forward(
        self, x: Tensor, mask: Tensor | None = None, generator: Generator | None = None
    ) -> DPHeadOutput:
        """Cluster each problem. No gradient passes.

        Args:
            x: [..., N, dim].
            mask: [..., N], False on padding. All-zero rows are left out too.
            generator: for the sampler's seed.
        """
        rows, real = self._embedded(x, mask)
        process = self._process()
        found = dp_mixture(
            rows,
            VMFFamily(float(process.log_concentration.exp())),
            mask=real,
            alpha=float(process.log_alpha.exp()),
            max_clusters=self.max_clusters,
            n_samples=self.n_samples,
            keep_samples=True,
            generator=generator or torch.Generator(rows.device).manual_seed(self.random_state),
        )
        assert found.label_samples is not None
        gram = (rows @ rows.mT).double()
        states = found.label_samples.flip(0)[:: math.ceil(self.n_samples / _AVERAGED_STEPS)]
        total = sum(pair_probabilities(process, gram, together(state, real)) for state in states)
        probability = total / len(states) * together(torch.zeros_like(found.labels), real)
        results = found.labels, found.n_clusters, probability.to(rows.dtype)
        return DPHeadOutput(*(to_home(value, x.device) for value in results))

    @torch.inference_mode(False)
    @numerical
    def fit(self, x: Data, labels: ArrayLike, *, n_classes: int = 8, n_rows: int = 48) -> Self:
        """Learn every parameter from one labelled table, of other classes than the problems'.

        The map starts as the whitening of the classes' covariance, shrunk towards the identity.
        It then trains by :meth:`loss`, on problems drawn from the table. The shrinkage, the length
        of training and the three numbers are chosen on held-out classes.

        Args:
            x: [N, dim], in any form that the estimators take.
            labels: [N], integers or names; −1 or None is unknown, and left out.
            n_classes, n_rows: the most that a drawn problem has. Make them like your problems'.

        Returns:
            The layer.
        """
        check_integer("n_classes", n_classes, 2)
        check_integer("n_rows", n_rows, 4)
        device = working_device(self.weight.device)
        given = read_table(x, Directions(), device=device, shape=(self.dim,))
        classes = read_classes(labels, given)[0]
        rows = given.rows.collect(lambda _, some: some).to(promote(self.weight).dtype)
        table = Table(rows, classes).among(classes >= 0)
        if len(table.x) == 0 or not 2 <= table.n_classes <= len(table.x) - 2 * FOLDS:
            raise ValueError(
                f"expected at least two classes, and {2 * FOLDS} more labelled rows than classes; "
                f"got {len(table.labels.unique())} classes in {len(table.x)} rows"
            )
        with device:
            start = Process(self.dim, *(v.double() for v in [*self._initial_values().values()][2:]))
        generator = torch.Generator(device).manual_seed(self.random_state)
        centre, weight, process = learn_metric(table, start, Sizes(n_classes, n_rows), generator)
        for parameter, value in zip(self.parameters(), (centre, weight, *process[1:]), strict=True):
            parameter.copy_(to_home(value, parameter.device))
        return self

    def extra_repr(self) -> str:
        return f"dim={self.dim}"
