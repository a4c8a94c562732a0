"""What earlier releases stored of an ``EmbeddingClustering``, brought up to date."""

import torch
from torch import Tensor

from .._core.aliases import Array
from .._core.groups import count_labels, tally
from .._inference.embeddings.labelling import Placed, no_exceptions, sketches
from .._inference.embeddings.lineage import Lineage
from .._inference.embeddings.sample import Sample
from .._inference.embeddings.state import Clustering
from .._inference.graph.tree import Branches
from .._storage.migrations import Fields, migration
from ..data import Batch, Rows, export

_NEW_SETTINGS = {
    "metric": "cosine",
    "min_clusters": None,
    "max_clusters": None,
    "min_cluster_size": 1,
    "distance_threshold": None,
    "noise": False,
    "n_runs": 1,
}


@migration("EmbeddingClustering", 1)
def _with_classes_and_lineage(fields: Fields) -> Fields:
    """Return the attributes of format 2, from those of format 1."""
    if "_atlas" not in fields:
        return fields
    old, labels = fields["_sample"], fields["labels_"]
    settled = torch.ones_like(old.founder)
    sample = Batch(
        x=old.x,
        weight=old.weight,
        position=old.position,
        label=old.label,
        known=torch.full_like(old.label, -1),
        copied=old.weight > old.weight.median(),
        settled=settled,
        stray=~settled,
    )
    lineage = Lineage.start(fields["n_clusters_"], old.x.device)
    home = labels.device if isinstance(labels, Tensor) else None
    return {
        **fields,
        "_sample": sample,
        "_lineage": lineage,
        "_waiting": 0,
        "_ordinary": None,
        "cluster_classes_": export(lineage.parent.clone(), home),
        "cluster_parents_": export(lineage.parent.clone(), home),
        "cluster_successors_": export(lineage.successor.clone(), home),
    }


@migration("Atlas", 3)
def _with_places(fields: Fields) -> Fields:
    return {**fields, "place": fields["tree"].in_a_row()[0]}


@migration("Clustering", 3)
def _with_a_tree_of_rows(fields: Fields) -> Fields:
    """Let the components' tree stand in for one of rows, with logits that keep its order."""
    atlas, sample = fields["atlas"], fields["sample"]
    rank = atlas.tree.in_a_row()[1] if len(atlas) > 1 else atlas.place
    within = len(atlas) - len(atlas.owner.unique())
    logit = torch.where(rank < within, 3.0, -1.0) - 2 * rank / len(atlas)
    place = atlas.place[atlas.nearest(Rows.of(sample.x))[0]]
    return {**fields, "branches": Branches(rank, logit), "sample": sample.replace(place=place)}


def _tensor(value: Array) -> Tensor:
    return value if isinstance(value, Tensor) else torch.from_numpy(value.copy())


def _latest(fields: Fields, sample: Sample, start: int) -> Placed:
    """Return the placings of the last batch. Only the rows that were kept have sketches."""
    component, recent = fields["_component"], sample[sample.position >= start]
    known = sketches(Rows.of(recent.x))
    strength = _tensor(fields.get("probabilities_", component >= 0)).to(known)
    sketch = known.new_full((len(component), known.shape[1]), torch.nan)
    sketch[recent.position - start] = known
    return Placed(component=component, strength=strength, inside=component >= 0, sketch=sketch)


@migration("EmbeddingClustering", 2)
def _with_one_state(fields: Fields) -> Fields:
    """Return the attributes of format 3, from those of format 2."""
    fields = {**_NEW_SETTINGS, **fields}
    if "_atlas" not in fields:
        return fields
    atlas, old, sizes = (fields.pop(name) for name in ("_atlas", "_sample", "_sizes"))
    none, start = torch.full_like(old.label, -1), fields.pop("_seen") - len(fields["_component"])
    sample = Sample(
        **vars(old),
        place=none,
        votes=(old.known >= 0).double(),
        held=none,
        runs=none[:, None][:, :0],
    )
    latest, lineage = _latest(fields, sample, start), Lineage(**vars(fields.pop("_lineage")))
    # The rows' weights weren't stored, so they share their clusters' sizes.
    labels = atlas.owner[fields.pop("_component")].where(latest.inside, -1) + 1
    sizes = torch.nn.functional.pad(sizes, (1, 0))
    weight = (sizes / count_labels(labels, len(sizes)))[labels].clamp_max(1 if start else torch.inf)
    # An id that lost all its kept rows had no successor. The nearest cluster stands in.
    centres = _tensor(fields["cluster_centers_"])
    nearest = atlas.owner[atlas.nearest(Rows.of(centres.to(sample.x)))[0]]
    live, successor = len(atlas.owner.unique()), lineage.successor
    levels = {k: v for k, v in fields["levels_"].items() if k == live or k != len(lineage)}
    stored = {
        "atlas": atlas,
        "exceptions": no_exceptions(none.device),
        "noise": False,
        "mass": fields.pop("_mass"),
        "levels": levels,
        "sample": sample,
        "lineage": lineage.replace(successor=successor.where(successor >= 0, nearest)),
        "latest": latest,
        "weight": weight,
        "start": start,
        "earlier": (sizes - tally(labels, weight, len(sizes))).clamp_min(0),
        "background": None,
        "counts": [],
        "allowance": 0.6 * int(sample.settled.sum()) - fields.pop("_waiting"),
    }
    state = Clustering(**_with_a_tree_of_rows(stored))
    home = fields["labels_"].device if isinstance(fields["labels_"], Tensor) else None
    added: Fields = {"_sources": None, "_class_names": [], "overruled_": export(none[:0], home)}
    return {**fields, **added, "_state": state, "_dtype": centres.dtype}
