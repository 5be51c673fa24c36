"""The classes and functions that released pickles name, so that those still load after a move.

A pickle imports a module and looks a name up in it. Where the name has gone, or the whole module,
this table answers. `import hwlink` installs it, and so it imports nothing heavy.
"""

from __future__ import annotations

import sys
from importlib.machinery import ModuleSpec

TYPE_CHECKING = False  # importing typing would take longer than all the rest of `import hwlink`
if TYPE_CHECKING:
    from collections.abc import Sequence
    from types import ModuleType
    from typing import Any

# Each gives its public name in `hwlink`, or None if it is private. No later move changes a line.
MOVED = {
    # Both releases
    "hwlink.algorithms.background.Separation": "Separation",
    "hwlink.algorithms.pca.result.PrincipalComponents": "PrincipalComponents",
    "hwlink.algorithms.regression.models.Classifier": "Classifier",
    "hwlink.algorithms.regression.models.Fit": "Fit",
    "hwlink.algorithms.sketching.api.embedding": "embedding",
    "hwlink.algorithms.sketching.api.sketch": "sketch",
    "hwlink.algorithms.sketching.result.Sketch": "Sketch",
    "hwlink.crossbar.ledger.Ledger": "Ledger",
    # The first release
    "hwlink.algorithms.sketching.audit.Audit": None,
    "hwlink.algorithms.sketching.matrix.sketching_matrix": "sketching_matrix",
    "hwlink.crossbar.operations.writing.WriteReport": "WriteReport",
    "hwlink.crossbar.tiles.held.TileReport": "TileReport",
    # The second release
    "hwlink.algorithms.regression.fitting.Recipe": None,
    "hwlink.algorithms.regression.fitting.Training": None,
    "hwlink.algorithms.regression.solve.Problem": None,
    "hwlink.algorithms.regression.summary.Fold": None,
    "hwlink.algorithms.regression.wild.WildRows": None,
    "hwlink.algorithms.sketching.settings.Settings": None,
    "hwlink.algorithms.solving.api.Solution": "Solution",
    "hwlink.crossbar.accumulate.plan.AccumulationPlan": None,
    "hwlink.crossbar.cells.CellCurve": "CellCurve",
    "hwlink.crossbar.checksums.Audit": None,
    "hwlink.crossbar.tiles.interface.TileReport": "TileReport",
    "hwlink.crossbar.writing.WriteReport": "WriteReport",
}


class Attributes:
    """Stands in for a private class. The object that holds one reads its `vars`, and drops it."""


def _old_attribute(module: str, name: str) -> object:
    if name == "__path__" and any(old.rpartition(".")[0].startswith(f"{module}.") for old in MOVED):
        return []  # a package that has become one file must still lead to its old modules
    if (path := f"{module}.{name}") not in MOVED:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    public_name = MOVED[path]
    return getattr(sys.modules["hwlink"], public_name) if public_name else Attributes


class _Loader:
    """Loads a module as its `own` loader does, or empty if it has gone, and adds the old names."""

    def __init__(self, own: Any) -> None:
        self._own = own

    def __getattr__(self, name: str) -> Any:
        return getattr(self._own, name)

    def create_module(self, spec: ModuleSpec) -> None:
        return None  # an ordinary module

    def exec_module(self, module: ModuleType) -> None:
        if self._own:
            self._own.exec_module(module)
        vars(module).setdefault("__getattr__", lambda name: _old_attribute(module.__name__, name))


class _Finder:
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if not name.startswith("hwlink.") or not any(old.startswith(f"{name}.") for old in MOVED):
            return None
        spec = ModuleSpec(name, None, is_package=True)
        # Only the later finders, since an earlier one may itself be asking this one.
        for finder in sys.meta_path[sys.meta_path.index(self) + 1 :]:
            if hasattr(finder, "find_spec") and (found := finder.find_spec(name, path, target)):
                spec = found
                break
        spec.loader = _Loader(spec.loader)  # type: ignore[assignment]
        return spec


def install() -> None:
    """Let the imports that follow find the old names."""
    if not any(isinstance(finder, _Finder) for finder in sys.meta_path):
        sys.meta_path.insert(0, _Finder())
