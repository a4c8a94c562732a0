"""What earlier releases stored of an ``EmbeddingClustering``, brought up to date."""

from typing import Any

import torch
from torch import Tensor

from .._core.aliases import Array
from .._core.groups import count_labels, tally
from .._core.migrations import Fields, migration
from .._inference.embeddings.labeller import derive
from .._inference.embeddings.lineage import Lineage
from .._inference.embeddings.sketches import sketches
from .._inference.embeddings.state import Clustering
from ..cluster import LEVEL_SETTINGS
from ..data import Batch, Rows, export
from .record import with_a_record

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
    old = fields["_sample"]
    labels = fields["labels_"]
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


migration("Clustering", 3)(with_a_record)


@migration("EmbeddingClustering", 3)
def _with_a_labeller(fields: Fields) -> Fields:
    if "_state" not in fields:
        return fields
    settings = {name: fields[name] for name in LEVEL_SETTINGS} | {"noise": fields["_state"].noise}
    labeller = derive(fields["_state"])[0]
    added = {"_labeller": labeller, "_settings": settings, "_origin": None, "cluster_names_": {}}
    return {**fields, **added}


def _tensor(value: Array) -> Tensor:
    return value if isinstance(value, Tensor) else torch.from_numpy(value.copy())


def _latest(fields: Fields, sample: Any, start: int) -> Any:
    """Return the placings of the last batch. Only the rows that were kept have sketches."""
    component = fields["_component"]
    recent = sample[sample.position >= start]
    known = sketches(Rows.of(recent.x))
    strength = _tensor(fields.get("probabilities_", component >= 0)).to(known)
    sketch = known.new_full((len(component), known.shape[1]), torch.nan)
    sketch[recent.position - start] = known
    return Batch(component=component, strength=strength, inside=component >= 0, sketch=sketch)


@migration("EmbeddingClustering", 2)
def _with_one_state(fields: Fields) -> Fields:
    """Return the attributes of format 3, from those of format 2."""
    fields = {**_NEW_SETTINGS, **fields}
    if "_atlas" not in fields:
        return fields
    atlas, old, sizes = (fields.pop(name) for name in ("_atlas", "_sample", "_sizes"))
    none = torch.full_like(old.label, -1)
    start = fields.pop("_seen") - len(fields["_component"])
    sample: Any = Batch(
        **vars(old),
        votes=(old.known >= 0).double(),
        held=none,
        runs=none[:, None][:, :0],
    )
    latest = _latest(fields, sample, start)
    lineage = Lineage(**vars(fields.pop("_lineage")))
    # The rows' weights weren't stored, so they share their clusters' sizes.
    labels = atlas.owner[fields.pop("_component")].where(latest.inside, -1) + 1
    sizes = torch.nn.functional.pad(sizes, (1, 0))
    weight = (sizes / count_labels(labels, len(sizes)))[labels].clamp_max(1 if start else torch.inf)
    # An id that lost all its kept rows had no successor. The nearest cluster stands in.
    centres = _tensor(fields["cluster_centers_"])
    nearest = atlas.owner[atlas.nearest(Rows.of(centres.to(sample.x)))[0]]
    successor = lineage.successor
    stored = {
        "atlas": atlas,
        "exceptions": latest[:0].replace(position=none[:0], weight=weight[:0]),
        "noise": False,
        "sample": sample,
        "lineage": lineage.replace(successor=successor.where(successor >= 0, nearest)),
        "latest": latest,
        "weight": weight,
        "start": start,
        "earlier": (sizes - tally(labels, weight, len(sizes))).clamp_min(0),
        "background": None,
        "counts": [],
    }
    del fields["_mass"], fields["_waiting"]
    state = Clustering(**with_a_record(stored))
    home = fields["labels_"].device if isinstance(fields["labels_"], Tensor) else None
    added: Fields = {"_sources": None, "_class_names": [], "overruled_": export(none[:0], home)}
    return {**fields, **added, "_state": state, "_dtype": centres.dtype}
