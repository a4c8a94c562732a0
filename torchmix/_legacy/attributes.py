"""The attributes of objects that earlier releases stored, brought up to date."""

import math
from functools import partial

import torch

from .. import nn
from .._core.indices import arange_like
from .._core.migrations import Fields, migration
from ..families import VMFFamily
from ..manifolds import chart_of


@migration("Atlas", 1)
def _with_no_outliers(fields: Fields) -> Fields:
    """A model that was stored sure of every row gives the probabilities that it gave."""
    params = fields["params"]
    usual = ((params.loc.shape[1] - 1) / (2 * params.concentration)).clamp_max(1)
    return {**fields, "usual": usual, "edge": torch.full_like(usual, math.inf), "blur": 1.0}


@migration("Atlas", 2)
def _with_no_background(fields: Fields) -> Fields:
    return {**fields, "reach": torch.full_like(fields["edge"], math.inf)}


@migration("Tree", 1)
def _without_scores(fields: Fields) -> Fields:
    return {"joins": fields["joins"]}


@migration("Reservoir", 1)
def _with_no_classes(fields: Fields) -> Fields:
    store = fields["store"]
    unknown = None if store is None else store.new_full((len(store),), -1, dtype=torch.long)
    return {**fields, "classes": unknown}


@migration("ClusteringHead", 1)
def _with_one_component_each(fields: Fields) -> Fields:
    active = fields["_buffers"]["active"]
    added = {
        "active": active.to(torch.uint8),
        "owner": arange_like(active),
    }
    return {
        **fields,
        "_buffers": {**fields["_buffers"], **added},
        "_space": fields["family"].space(),
    }


@migration("ClusteringHead", 3)
def _with_a_uniform_density(fields: Fields) -> Fields:
    density = None
    if isinstance(fields["family"], VMFFamily) and fields["temperature"] is None:
        logits = fields["_parameters"]["logits"]
        density = logits.new_zeros(len(logits), fields["dim"] + 1)
    return {**fields, "_buffers": {**fields["_buffers"], "density": density}}


@migration("lightning.DeepClustering", 1)
def _with_default_settings(fields: Fields) -> Fields:
    unset = dict.fromkeys(["_make_optimizer", "_make_scheduler", "_label_key"])
    return {**fields, **unset, "_known": False, "_input_keys": []}


@migration("lightning.DeepClustering", 3)
def _knowing_its_encoder(fields: Fields) -> Fields:
    """Earlier releases took an encoder to be pretrained if it came from one of these libraries."""
    encoder = fields["_modules"].get("encoder")
    parts = () if encoder is None else encoder.modules()
    packages = {kind.__module__.split(".")[0] for part in parts for kind in type(part).__mro__}
    pretrained = bool(packages & {"transformers", "sentence_transformers", "timm", "open_clip"})
    judged = {"_pretrained": pretrained, "_judges_encoder": False}
    return {"pooling": "mean", "_head_lr": None, **fields, **judged}


@migration("DPMixture", 3)
def _with_no_statistics(fields: Fields) -> Fields:
    return {**fields, "_stats": None} if "_params" in fields else fields


def _without_the_loading_hook(fields: Fields) -> Fields:
    """Release 0.1 restored manifolds in a hook, whose path would enter every later pickle."""
    hooks = fields.get("_load_state_dict_post_hooks", {})
    for key in [key for key, hook in hooks.items() if hook is nn.restore_manifolds]:
        del hooks[key]
    return fields


for _name in nn.__all__:
    migration(f"nn.{_name}", 1)(_without_the_loading_hook)


def _with_plain_units(name: str, fields: Fields) -> Fields:
    """Give an output layer the buffers under which it predicts as it did."""
    bias = fields["_modules"]["linear"].bias
    count = fields["n_components"]
    place = len(bias) // count - 1 - (count > 1)
    if name == "WrappedNormalOutput":
        place = chart_of(fields["_modules"]["manifold"], fields["dim"]).free_size
    elif name != "WatsonOutput":
        place //= 1 + fields.get("rank", 0)
    units = {"spread": bias.new_ones(()), "pace": bias.new_ones(())}
    return {**fields, "_buffers": {"centre": bias.new_zeros(place), **units}}


for _name in nn.__all__:
    if _name.endswith("Output"):
        migration(f"nn.{_name}", 3)(partial(_with_plain_units, _name))


@migration("Batch", 3)
def _with_the_jacobian_of_exp(fields: Fields) -> Fields:
    """The statistics of tangents held that of its inverse."""
    if {"weight", "sum", "jacobian"} <= set(fields):
        fields["log_jacobian"] = -fields.pop("jacobian")
    return fields
