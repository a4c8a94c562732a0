"""Refusing at once what could not finish, and warning of what will be slow."""

import os
from pathlib import Path

import torch

from .advice import PerformanceWarning, warn

# Full covariances cost D³ a cluster in every step, and a fit holds some hundreds of them.
_SLOW_COVARIANCE = 200
_COVARIANCES_HELD = 256
# A fit holds about this many float64 copies of its centres, and is slow above this many numbers.
_CENTRES_HELD = 6
_SLOW_CENTRES = 2**25


def device_memory(device: torch.device) -> float:
    """Return the bytes that a device has, or that this process's container may use."""
    if device.type == "cuda":
        return float(torch.cuda.get_device_properties(device).total_memory)
    if not hasattr(os, "sysconf"):
        return 2.0**36
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    try:
        return min(physical, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return physical


def check_memory(needed: float, device: torch.device, what: str, instead: str) -> None:
    """Refuse a request that needs more bytes than the device has."""
    if needed > 2**27 and needed > (available := device_memory(device)):
        raise ValueError(
            f"{what} would need about {needed / 1e9:,.0f} GB of memory, and there are "
            f"{available / 1e9:,.0f} GB; {instead}"
        )


def check_covariances(dim: int, device: torch.device, instead: str) -> None:
    """Refuse, or warn of, full covariances in many dimensions."""
    what = f"full covariances in {dim:,} dimensions"
    check_memory(8.0 * _COVARIANCES_HELD * dim**2, device, what, instead)
    if dim > _SLOW_COVARIANCE:
        warn(
            PerformanceWarning,
            f"{what} will be slow, as a step costs D³ for each cluster; {instead}",
        )


def check_centres(count: int, dim: int, device: torch.device, quiet: bool = False) -> None:
    """Refuse, or warn of, centres that are dense over very many columns."""
    what = f"{count:,} dense centres over {dim:,} columns"
    instead = (
        "use fewer clusters or columns: drop the empty ones, hash to n_features=2**18, or reduce "
        "them with TruncatedSVD"
    )
    check_memory(8.0 * _CENTRES_HELD * count * dim, device, what, instead)
    if count * dim > _SLOW_CENTRES and not quiet:
        warn(PerformanceWarning, f"{what} will be slow; {instead}")
