"""State dicts and checkpoints, which carry no version. Each step leaves a present one as it is."""

from .. import nn
from .._core.indices import arange_like
from .._core.migrations import Fields, migration


@migration("a head's state dict", 1)
def _with_owners(fields: Fields) -> Fields:
    """Release 0.1 packed the sample among the tensors, and lent no slots.

    Releases 0.2 and 0.3 kept it in the metadata, so it is among these fields already.
    """
    state = fields["state"]
    prefix = fields["prefix"]
    if (packed := state.pop(f"{prefix}_extra_state", None)) is not None:
        fields["sample"] = packed[1:].view(-1, *fields["shape"]).float(), None, int(packed[0])
    if (active := state.get(f"{prefix}active")) is not None:
        state.setdefault(f"{prefix}owner", arange_like(active))
    return fields


def _part(state: Fields, positions: range, settings: Fields) -> Fields:
    """Return the state of some of a group's parameters, for an optimizer with only those."""
    moments = state["state"]
    (group,) = state["param_groups"]
    return {
        "state": {new: moments[old] for new, old in enumerate(positions) if old in moments},
        "param_groups": [{**settings, "lr": group["lr"], "params": list(range(len(positions)))}],
    }


@migration("an optimizer's state dict", 1)
def _with_a_companion(fields: Fields) -> Fields:
    """Release 0.1 had one optimizer, with the head's parameters first."""
    state = fields["state"]
    leader = fields["leader"]
    companion = fields["companion"]
    own, other = (sum(len(group["params"]) for group in groups) for groups in (leader, companion))
    if "companion" in state or [len(g["params"]) for g in state["param_groups"]] != [other + own]:
        return fields
    head = _part(state, range(other), companion[0])
    return {"state": {**_part(state, range(other, other + own), leader[0]), "companion": head}}


@migration("a checkpoint", 1)
def _with_its_model(fields: Fields) -> Fields:
    """Release 0.1 kept only the latest model, which encodes rows as the first did."""
    if "model" in fields:
        return fields
    state = fields["state"]
    latest = state.chain if hasattr(state, "chain") else state.current.state
    return {**fields, "model": getattr(latest, "model", None)}


@migration("a checkpoint", 3)
def _with_a_list_of_chains(fields: Fields) -> Fields:
    state = fields["state"]
    state = [state] if hasattr(state, "chain") else state
    return {"temperature": None, "rounding": None, **fields, "state": state}


@migration("a checkpoint's settings", 2)
def _with_later_settings(fields: Fields) -> Fields:
    """Add the settings that earlier releases lacked, with the values under which they ran."""
    stored = dict(fields["stored"])
    if stored.get("estimator", "").startswith("DPMixture"):
        stored = {"n_chains": 1, "compile": False} | stored
    # Up to format 3, k-means recorded its default tolerance as this number.
    if stored.get("tol") == 1e-4 and fields["present"].get("tol") is None:
        stored["tol"] = None
    return {**fields, "stored": stored}


@migration("an output layer's state dict", 1)
def _with_its_form_and_units(fields: Fields) -> Fields:
    """A Watson layer of release 0.1 predicted the basis itself. None before 0.4 had units."""
    layer = fields["layer"]
    state = fields["state"]
    prefix = fields["prefix"]
    if (bias := state.get(f"{prefix}linear.bias")) is None:
        return fields
    if isinstance(layer, nn.WatsonOutput):
        place = layer.dim * layer.rank
        rows = layer.n_components * (1 + place + (layer.n_components > 1))
        if len(bias) == rows != layer.linear.out_features:
            layer.linear.out_features = rows
            layer.centre.data = layer.centre.new_zeros(place)
            for parameter in layer.linear.parameters():
                parameter.data = parameter.new_zeros(rows, *parameter.shape[1:])
    state.setdefault(f"{prefix}centre", bias.new_zeros(layer.centre.shape))
    state.setdefault(f"{prefix}spread", bias.new_ones(()))
    state.setdefault(f"{prefix}pace", bias.new_ones(()))
    return fields


@migration("a head's state dict", 3)
def _with_a_uniform_density(fields: Fields) -> Fields:
    state = fields["state"]
    prefix = fields["prefix"]
    if (logits := state.get(f"{prefix}logits")) is not None and fields["density"] is not None:
        state.setdefault(f"{prefix}density", logits.new_zeros(fields["density"].shape))
    return fields
