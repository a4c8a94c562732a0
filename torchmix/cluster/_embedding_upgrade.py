"""What release 0.1 stored of an ``EmbeddingClustering``, brought up to date."""

import torch
from torch import Tensor

from .._inference.embeddings.lineage import Lineage
from .._inference.embeddings.sample import Sample
from .._storage.migrations import Fields
from ..data import export


def with_classes_and_lineage(fields: Fields) -> Fields:
    """Return the attributes of format 2, from those of format 1."""
    if "_atlas" not in fields:
        return fields
    old, labels = fields["_sample"], fields["labels_"]
    settled = torch.ones_like(old.founder)
    sample = Sample(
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
