"""Warnings and errors. A warning is only advice: a wrong result is mended or refused instead."""

import sys
import warnings


class TorchmixWarning(UserWarning):
    """The base of all of torchmix's warnings."""


class ClusterLimitWarning(TorchmixWarning):
    """A fit reached ``max_clusters``, so the rows may hold more clusters."""


class ConvergenceWarning(TorchmixWarning):
    """A run hasn't settled, so the spread of their draws understates the posterior's."""


class EmptyRowsWarning(TorchmixWarning):
    """Some rows are all zero. They have no direction, and get the label −1."""


class EncoderDriftWarning(TorchmixWarning):
    """Training has changed most of the neighbours that an encoder's inputs began with."""


class InterruptedWarning(TorchmixWarning):
    """Ctrl-C ended a fit early. The model is usable."""


class OverruledLabelsWarning(TorchmixWarning):
    """Copies of a row were given different known classes, and the majority decided."""


class PerformanceWarning(TorchmixWarning):
    """A call will be slow."""


class ShardWarning(TorchmixWarning):
    """Parquet files are read as pandas reads them, which their names may not lead one to expect."""


class MissingRowsError(FileNotFoundError, ValueError):
    """A call needs a model's training rows, and the model was loaded without their file."""


def warn(category: type[TorchmixWarning], message: str) -> None:
    """Warn, pointing at the first caller outside this package."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("torchmix."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
