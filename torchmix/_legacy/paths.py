"""Release 0.1 pickled classes by their paths. Those that are gone lead here."""

import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

from .._storage.registry import pickled_class

# Each module that is gone, and the classes in it, whose lasting names are their own.
_OLD_PATHS = {
    "torchmix.families._low_rank_tangent": ("LowRankTangentModel",),
    "torchmix.families._tangent_gaussian": ("TangentGaussianFamily", "TangentGaussianModel"),
    "torchmix.inference": (),
    "torchmix.inference._atlas": ("Atlas",),
    "torchmix.inference._hmc": ("HMCInfo",),
    "torchmix.inference._sampler": ("Draw",),
    "torchmix.inference._tree": ("Tree",),
}


class _OldPaths(MetaPathFinder, Loader):
    def find_spec(self, fullname: str, *_: object, **__: object) -> ModuleSpec | None:
        return ModuleSpec(fullname, self, is_package=True) if fullname in _OLD_PATHS else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module).update({name: pickled_class(name) for name in _OLD_PATHS[module.__name__]})


def serve_old_paths() -> None:
    """Let pickle import the modules that are gone. Every other finder has its turn first."""
    sys.meta_path.append(_OldPaths())
