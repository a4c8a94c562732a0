"""The classes of torchmix's warnings and errors, by which they can be filtered or caught.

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
    MissingRowsError,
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
    "MissingRowsError",
    "OverruledLabelsWarning",
    "PerformanceWarning",
    "ShardWarning",
    "TorchmixWarning",
]
