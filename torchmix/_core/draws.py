"""Seeds, and random draws from an explicit generator on the device of their arguments."""

import contextlib
import numbers
import secrets
from collections.abc import Iterator

import numpy as np
import torch
from torch import Generator, Tensor

from .aliases import Seed
from .team import Team
from .torch_internals import is_traced, is_transformed


def draw_seed(random_state: Seed) -> int:
    """Return a seed from a user's ``random_state``, leaving global generators alone."""
    if random_state is None:
        return secrets.randbits(63)
    if isinstance(random_state, numbers.Integral) and 0 <= int(random_state) < 2**64:
        return int(random_state)
    if isinstance(random_state, torch.Generator):
        return int(torch.randint(2**62, (), generator=random_state, device=random_state.device))
    if isinstance(random_state, np.random.RandomState | np.random.Generator):
        return int.from_bytes(random_state.bytes(7), "little")
    raise ValueError(
        f"random_state must be None, a non-negative integer or a generator, got {random_state!r}"
    )


class Streams:
    """Two generators: ``shared`` gives every rank the same draws, ``local`` its own."""

    def __init__(self, seed: int, device: torch.device, team: Team | None = None) -> None:
        team = team or Team()
        seeds = np.random.SeedSequence(team.gather(seed)[0]).generate_state(team.size + 1)
        self.shared = torch.Generator(device).manual_seed(int(seeds[0]))
        self.local = torch.Generator(device).manual_seed(int(seeds[team.rank + 1]))

    @classmethod
    def default(cls) -> "Streams":
        """Return streams that draw from torch's default generator, as a compiled graph must."""
        streams = object.__new__(cls)
        vars(streams).update(shared=None, local=None)
        return streams


@contextlib.contextmanager
def drawing_from(generator: Generator) -> Iterator[None]:
    """Lend a generator's state to its device's default one, for code that can use no other."""
    device = generator.device
    default = torch.default_generator
    if device.type != "cpu":
        default = torch.get_device_module(device).default_generators[device.index or 0]
    before = default.get_state()
    default.set_state(generator.get_state())
    try:
        yield
        after = default.get_state()
    finally:
        default.set_state(before)
    generator.set_state(after)


def normal_like(like: Tensor, generator: Generator | None = None) -> Tensor:
    """Return standard normal draws with the shape, dtype and device of ``like``."""
    return torch.randn(like.shape, dtype=like.dtype, device=like.device, generator=generator)


def uniform_like(like: Tensor, generator: Generator | None = None) -> Tensor:
    """Return uniform draws on (0, 1], so that their logarithm is finite."""
    if like.dtype == torch.float64 and not (is_transformed() or is_traced()):
        return like.new_empty(like.shape).uniform_(2**-53, generator=generator)  # One launch.
    return 1 - torch.rand(like.shape, dtype=like.dtype, device=like.device, generator=generator)


def golden_steps(count: int, device: torch.device) -> Tensor:
    """Return fixed points of [0, 1), from 0, that spread evenly and fall in with no period."""
    return torch.arange(count, dtype=torch.float64, device=device) * 0.6180339887498949 % 1


def symmetric_normal_like(like: Tensor, generator: Generator | None = None) -> Tensor:
    """Return symmetric matrices that are standard normal under the Frobenius inner product."""
    noise = normal_like(like, generator)
    return (noise + noise.mT) / 2


def direction_noise(like: Tensor, generator: Generator | None) -> Tensor:
    """Return normal draws of which only each row's direction is wanted.

    For a long row float32 has digits enough, at a fifth of the cost.
    """
    dtype = torch.float32 if like.shape[-1] > 16 else torch.float64
    noise = torch.randn(like.shape, dtype=dtype, device=like.device, generator=generator)
    return noise.to(like.dtype)


def uniform_directions(like: Tensor, generator: Generator | None) -> Tensor:
    """Return uniform unit vectors with the shape, dtype and device of ``like``."""
    return torch.nn.functional.normalize(direction_noise(like, generator), dim=-1, eps=1e-30)


def metropolis(log_ratio: Tensor, generator: Generator | None = None) -> Tensor:
    """Return which proposals are accepted; a NaN ratio is a rejection."""
    return uniform_like(log_ratio, generator).log() <= log_ratio
