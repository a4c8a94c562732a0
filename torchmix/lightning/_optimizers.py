"""An encoder's optimizer, with the head's Riemannian one following it."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any

from torch import nn
from torch.optim import Adam, Optimizer

from .._core.geoopt import geoopt
from .._core.migrations import migrate

OptimizerFactory = Callable[..., Optimizer]


def make_optimizer(
    factory: OptimizerFactory | None, parameters: list[nn.Parameter], lr: float
) -> Optimizer:
    """Return the user's optimizer, given ``lr`` if it takes one and has none, or else an Adam."""
    if factory is None:
        curved = any(isinstance(value, geoopt.ManifoldParameter) for value in parameters)
        return (geoopt.optim.RiemannianAdam if curved else Adam)(parameters, lr=lr)
    takes_lr = "lr" in inspect.signature(factory).parameters or isinstance(factory, type)
    if takes_lr and "lr" not in getattr(factory, "keywords", {}):
        return factory(parameters, lr=lr)
    return factory(parameters)


def _parameters(optimizer: Optimizer) -> list[nn.Parameter]:
    return [parameter for group in optimizer.param_groups for parameter in group["params"]]


def accompany(leader: Optimizer, companion: Optimizer) -> None:
    """Have ``companion`` step, save and load whenever ``leader`` does.

    Lightning accumulates and clips gradients only for a single optimizer. A gradient scaler doesn't
    know of the companion, which as an Adam is indifferent to the scale.
    """

    def step(*_: object) -> None:
        for parameter in _parameters(companion):
            if parameter.grad is not None:  # From a step that a gradient scaler skipped.
                parameter.grad.nan_to_num_(0, 0, 0)
        companion.step()
        companion.zero_grad()

    def load(_: Optimizer, state: dict[str, Any]) -> dict[str, Any]:
        groups = {"leader": leader.param_groups, "companion": companion.param_groups}
        state = migrate("an optimizer's state dict", 1, {"state": state, **groups})["state"]
        if "companion" in state:
            companion.load_state_dict(state["companion"])
        return state

    leader.register_step_post_hook(step)
    leader.register_state_dict_post_hook(
        lambda _, state: {**state, "companion": companion.state_dict()}
    )
    leader.register_load_state_dict_pre_hook(load)
    vars(leader)["_companion"] = companion


def with_companions(optimizers: Iterable[Optimizer]) -> list[Optimizer]:
    """Return these optimizers, and those that follow them."""
    pairs = ((optimizer, getattr(optimizer, "_companion", None)) for optimizer in optimizers)
    return [optimizer for pair in pairs for optimizer in pair if optimizer is not None]
