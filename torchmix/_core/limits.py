"""Refusing at once what the machine could not finish."""

import os

import torch


def check_memory(needed: float, device: torch.device, what: str, instead: str) -> None:
    """Refuse at once a request that needs more bytes than the device has."""
    if device.type == "cuda":
        available = float(torch.cuda.get_device_properties(device).total_memory)
    elif hasattr(os, "sysconf"):
        available = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    else:
        available = 2.0**36
    if needed > available:
        raise ValueError(
            f"{what} would need about {needed / 1e9:,.0f} GB of memory, and there are "
            f"{available / 1e9:,.0f} GB; {instead}"
        )
