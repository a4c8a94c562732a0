"""Real texts that come with scikit-learn: the sentences of its own documentation."""

import inspect
import re

from sklearn.utils import all_estimators


def sklearn_sentences():
    """Return sentences about its estimators, and the module that each is from."""
    found = {}
    for _, kind in all_estimators():
        prose = " ".join((inspect.getdoc(kind) or "").split(">>>")[0].split())
        for sentence in re.split(r"(?<=[a-z])\. (?=[A-Z])", prose):
            if 6 <= len(sentence.split()) <= 30 and not re.search(r"--|::| : |:ref:", sentence):
                found.setdefault(sentence.lower(), kind.__module__.split(".")[1])
    return list(found), list(found.values())
