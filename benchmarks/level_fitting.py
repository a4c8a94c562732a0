"""Fitting the weights that choose clusters, to tasks whose classes are known."""

import re
from dataclasses import dataclass
from unittest import mock

import numpy as np
import torch
from sklearn.metrics import adjusted_rand_score
from torch.nn.functional import normalize, softplus

from torchmix._core.groups import count_labels, majority, renumber, tally
from torchmix._inference.copies import distinct
from torchmix._inference.graph import choice, weights
from torchmix._inference.graph.graph import build_graph, standardised
from torchmix._inference.graph.links import Links, sum_pairs
from torchmix._inference.graph.measures import Views
from torchmix.data import Rows

# How much a task of each kind counts; other synthetic ones count thrice, and real ones once.
IMPORTANCE = {
    "whole": 4,
    "sample": 1.5,
    "one-offs": 3,
    "300 rows": 2,
    "UMAP": 0.5,
    "PCA": 0.5,
    "blob": 0.1,
    "tight handfuls": 10,
}
# A cluster's worth is this much F-score, and the rest ARI. Better branches are to lead by so many
# times their lead in worth. The ridge keeps weights small that few tasks ask for.
F_SHARE, MARGIN, RIDGE = 0.5, 10.0, 3e-4
# A cluster's own measures get a stronger ridge than its level's, or they would fit the quirks of
# single data sets. Measures that only some kinds of table have, such as lone rows, get a weaker.
BRANCH_RIDGE, RARE_RIDGE = 5e-3, 3e-5
# For a fragment, one cluster too many or too few among K costs this much ARI over K.
WRONG_K = 0.05
# Cutting up a blob costs this much. Blobs are many among the tasks, and rare among real tables.
CUT_BLOB = 0.6


@dataclass
class Case:
    """A task with the levels of its tree. ``node`` is each row's node."""

    source: str
    kind: str
    views: Views
    node: torch.Tensor
    y: torch.Tensor
    levels: list

    @classmethod
    def of(cls, task):
        generator, spherical = torch.Generator().manual_seed(0), task.metric == "cosine"
        x = torch.tensor(task.x).float()
        x = normalize(x) if spherical else standardised(x)
        first, group = distinct(Rows.of(x))
        graph, node = build_graph(x[first], count_labels(group, len(first)), spherical, generator)
        views = Views(graph, Links.ranked(graph.neighbours.index), generator)
        y = torch.tensor(np.unique(task.y, return_inverse=True)[1])
        levels = list(choice.tree_levels(views, generator))
        return cls(task.source, task.kind, views, node[group], y, levels)

    @property
    def importance(self):
        return IMPORTANCE.get(self.kind, 3.0 if self.source == "synthetic" else 1.0)

    def worths(self, level):
        """Return what each cluster is worth for each of its rows, from about 0 to 1.

        It blends the rows' F-scores against their classes with a linear stand-in for ARI.
        """
        labels, classes, count = level.labels[self.node], torch.bincount(self.y), len(level)
        sizes, size = count_labels(labels, count), len(self.y)
        k, c, n = sum_pairs(labels, self.y, torch.ones(size).double(), max(count, len(classes)))
        f_score = tally(k, 2 * n * n / (sizes[k] + classes[c]), count) / sizes
        alike = ((classes * (classes - 1)).sum() / size**2).clamp_min(1 / size)
        # Near an ARI of 0.7, a pair is worth joining from this chance of being in one class.
        even = alike + 0.7 * (0.5 - alike)
        gain = tally(k, n * (n - 1), count) / sizes - even * (sizes - 1)
        gain = (gain / (size * alike * (1 - even))).clamp_min(-1)
        return gain.lerp(f_score, F_SHARE).float()

    def candidates(self):
        """Yield the choices of branches under the weights that are in force."""
        return choice.ranked_choices(self.levels, [0] * len(self.levels))


def columns(measures, names):
    return torch.stack([measures[name] for name in names], -1)


def minimise(loss, x, ridge, steps):
    """Return the weights of the columns of ``x`` [n, F] that minimise a loss, starting from 0.

    The search is on whitened columns, where it is quick.
    """
    scale = x.std(0).where(x.std(0) > 0, 1).clamp_min(0.1)
    curvature = (x / scale).mT @ (x / scale) / len(x) + torch.diag(30 * ridge / scale**2)
    values, axes = torch.linalg.eigh(curvature)
    basis = axes * (values + 0.01).rsqrt()
    free = torch.zeros(x.shape[1], requires_grad=True)
    search = torch.optim.LBFGS([free], max_iter=steps, line_search_fn="strong_wolfe")

    def closure():
        search.zero_grad()
        found = basis @ free / scale
        value = 30 * (loss(found) + (ridge * found.square()).sum())
        value.backward()
        return value

    search.step(closure)
    return basis @ free.detach() / scale


class BranchFit:
    """Weights under which better branches lead worse ones, by ``MARGIN`` times their lead in worth.

    The loss is the best total with each cluster's worth taken off, less the best with it added: a
    structured ramp loss. All the trees are walked at once, one depth at a time.
    """

    def __init__(self, cases, level_names, cluster_names):
        self.tasks, self.depths, starts = len(cases), [], {}
        self.ridge = torch.tensor(
            [
                RARE_RIDGE if re.search("lone|even|dimension|large", name) else usual
                for names, usual in ((level_names, RIDGE), (cluster_names, BRANCH_RIDGE))
                for name in names
            ]
        )
        trees = [self._tree(case, level_names, cluster_names) for case in cases]
        for depth in range(max(map(len, trees))):
            parts, start, place = [], 0, 0
            for task, tree in enumerate(trees):
                if depth < len(tree):
                    overall, own, worths, share, parent = tree[depth]
                    parent, level = parent + starts.get(task, task), torch.full_like(parent, place)
                    parts.append((overall[None], own, worths, share, parent, level))
                    starts[task], start, place = start, start + len(own), place + 1
            self.depths.append([torch.cat(part) for part in zip(*parts, strict=True)])
        self.sample = torch.cat([torch.cat([d[0][d[5]], d[1]], 1)[::3] for d in self.depths[:12]])

    @staticmethod
    def _tree(case, level_names, cluster_names):
        """Return each level's terms, from the coarsest."""
        tree, above = [], torch.tensor([float(len(case.views.graph))])
        parent = torch.zeros(len(case.levels[-1][0]), dtype=torch.long)
        # Levels far finer than the classes hold most of a large table's clusters, and teach little.
        most = max(8 * int(case.y.max()) + 50, 400)
        for level, children in reversed(case.levels):
            if len(level) > most:
                break
            scored = level.discounted()
            overall = columns(scored.overall, level_names)
            own = columns(scored.measures, cluster_names)
            tree.append((overall, own, case.worths(level), level.sizes / above[parent], parent))
            parent, above = children, level.sizes
        return tree

    def loss(self, found):
        """Return each task's loss."""
        below, signs = None, torch.tensor([[-MARGIN], [MARGIN]])
        for depth in reversed(range(len(self.depths))):
            overall, own, worths, share, parent, level = self.depths[depth]
            split = overall.shape[1]
            value = (overall @ found[:split]).index_select(0, level) + own @ found[split:]
            value = value + signs * worths
            value = value if below is None else value.logaddexp(below)
            count = len(self.depths[depth - 1][1]) if depth else self.tasks
            leaf = torch.full((2, count), -1e4).index_fill_(1, parent, 0)
            below = leaf.index_add(1, parent, value * share)
        return below[0] - below[1]

    def __call__(self, share):
        return minimise(lambda found: share @ self.loss(found), self.sample, self.ridge, 35)


def logistic(x, gain, ridge):
    """Return weights whose sum is positive where ``gain`` is; a mistake costs the gain's size."""
    cost = gain.abs() / gain.abs().sum()
    return minimise(lambda found: cost @ softplus(-gain.sign() * (x @ found)), x, ridge, 100)


def fragment_gains(case, labels, host):
    """Return what each cluster would add to the ARI by joining its host, allowing for K."""
    rows, classes = labels[case.node], int(case.y.max()) + 1
    table = count_labels(rows * classes + case.y, len(host) * classes).view(-1, classes)
    sizes, kind, size = table.sum(1), majority(rows, case.y), len(rows)
    right, pairs, alike = ((n * (n - 1)).sum() for n in (table, sizes, table.sum(0)))

    def ari(right, pairs):
        expected = pairs * alike / (size * (size - 1))
        return (right - expected) / ((pairs + alike) / 2 - expected).clamp_min(1)

    gain = ari(right + 2 * (table * table[host]).sum(1), pairs + 2 * sizes * sizes[host])
    # ARI hardly notices a lone row, but a user does: a class should have one cluster.
    largest = sizes.new_zeros(classes).scatter_reduce_(0, kind, sizes, "amax")
    second = (sizes < largest[kind]) | (kind == kind[host])
    gain = gain - ari(right, pairs) + WRONG_K * (2 * second - 1) / max(len(host), classes)
    return (gain * (host != torch.arange(len(host)))).float()


def in_force(tables):
    """Return a context in which the package uses these tables of weights."""
    return mock.patch.multiple(weights, **tables)


class WeightFit:
    """Fits the four tables in turn, each on what the ones before it choose."""

    def __init__(self, cases):
        # Blobs count for the branches too: a blob in a few large pieces is easier to tell.
        self.cases = cases
        self.branches = BranchFit(self.cases, [*weights.LEVEL], [*weights.CLUSTER])

    def __call__(self, left_out):
        """Return the first three tables by name, fitted on every source but one."""
        share = torch.tensor([case.importance * (case.source != left_out) for case in self.cases])
        found = iter(self.branches(share / share.sum()).tolist())
        tables = {
            k: {name: next(found) for name in getattr(weights, k)} for k in ("LEVEL", "CLUSTER")
        }
        cases = [case for case in self.cases if case.source != left_out]
        with in_force(tables):
            chosen = [(case, next(case.candidates())) for case in cases]
        tables["FRAGMENT"] = self._classifier(
            weights.FRAGMENT, self._fragments(pair for pair in chosen if pair[0].kind != "blob")
        )
        return {k: {name: round(v, 2) for name, v in table.items()} for k, table in tables.items()}

    @staticmethod
    def _classifier(names, examples, ridge=RARE_RIDGE / 10):
        x, gain = zip(
            *((columns(measures, names), gain) for measures, gain in examples), strict=True
        )
        found = logistic(torch.vstack(x), torch.hstack(gain), ridge)
        return dict(zip(names, found.tolist(), strict=True))

    @staticmethod
    def _fragments(chosen):
        for case, labels in chosen:
            # A large table's search misses some rows' neighbours, and leaves them alone like this.
            missed = torch.arange(2 * (case.source == "synthetic"))
            labels = renumber(labels.index_copy(0, missed, missed - len(missed)))[0]
            host, measures = choice.fragment_measures(case.views, labels)
            measures["links to host"][missed] = 0
            gain = fragment_gains(case, labels, host)
            # The root keeps a few large clusters from outweighing all the lone rows.
            yield measures, case.importance * gain.sign() * gain.abs().sqrt()

    def structures(self, tables, left_out):
        """Yield the last table without each ``left_out`` source, for these tables' clusters.

        Calling real clusters a blob costs their ARI.
        """
        examples = []
        with in_force(tables):
            for case in self.cases:
                # Only a blob should come to its second choice.
                tried = [*case.candidates()][: 1 if case.y.any() else 2]
                for branches in tried:
                    labels = choice.vote(case.views, choice.absorb_fragments(case.views, branches))
                    if labels.max() > 0:
                        ari = adjusted_rand_score(case.y, labels[case.node])
                        gain = torch.tensor(ari if case.y.any() else -CUT_BLOB / len(tried))
                        measures = choice.structure_measures(case.views, labels)
                        examples.append((case.source, measures, gain))
        for name in left_out:
            some = [example for source, *example in examples if source != name]
            yield {
                k: round(v, 2)
                for k, v in self._classifier(weights.STRUCTURE, some, RARE_RIDGE).items()
            }
