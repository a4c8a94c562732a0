"""The classes of torchmix's warnings, by which they can be filtered.

>>> import warnings
>>> with warnings.catch_warnings():
...     warnings.simplefilter("ignore", EmptyRowsWarning)
"""

from ._core.advice import (
    ClusterLimitWarning,
    ConvergenceWarning,
    EmptyRowsWarning,
    EncoderDriftWarning,
    InterruptedWarning,
    OverruledLabelsWarning,
    PerformanceWarning,
    ShardWarning,
    TorchmixWarning,
)

__all__ = [
    "ClusterLimitWarning",
    "ConvergenceWarning",
    "EmptyRowsWarning",
    "EncoderDriftWarning",
    "InterruptedWarning",
    "OverruledLabelsWarning",
    "PerformanceWarning",
    "ShardWarning",
    "TorchmixWarning",
]
