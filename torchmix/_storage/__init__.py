"""The saved format, its migrations, and pickles.

The layers below this one can't name their own classes, so that is done here.
"""

import torch

from .. import distributions, manifolds, nn
from .registry import pickled_as, storable

for _name in nn.__all__:
    storable(f"nn.{_name}")(getattr(nn, _name))
for _name in distributions.__all__:
    pickled_as(f"distributions.{_name}")(getattr(distributions, _name))
for _name in ("Grassmann", "OnlineFrechetMean", "Rotations", "SPD", "Sphere", "Torus"):
    pickled_as(f"manifolds.{_name}")(getattr(manifolds, _name))
pickled_as("distributions.MixtureWithMode")(distributions.MixtureLaw)
pickled_as("distributions.OnManifold")(distributions.OnManifold)
pickled_as("nn.PointParameter")(nn.PointParameter)
storable("Linear")(torch.nn.Linear)
