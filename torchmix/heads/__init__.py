"""Clustering layers for deep networks."""

from ._adapter import Adapter
from ._averaging import copy_heads
from ._calls import HeadOutput
from ._dp_head import DPHead, DPHeadOutput
from ._head import ClusteringHead

__all__ = ["Adapter", "ClusteringHead", "DPHead", "DPHeadOutput", "HeadOutput", "copy_heads"]

# For the project's other packages; only what is in __all__ is public.
from ._averaging import heads_in
from ._head import ENDLESS_STEPS
from ._reservoir import Reservoir
