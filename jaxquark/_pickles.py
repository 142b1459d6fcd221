"""The names under which pickles of earlier releases look for classes that have moved since."""

import sys
from types import ModuleType
from typing import Any

from jaxquark._util.status import ConvergenceWarning
from jaxquark.axis.map import AxisMap
from jaxquark.fitting.outcome import Outcome
from jaxquark.formats.mesh import Mesh
from jaxquark.formats.space import Space
from jaxquark.formats.terms import TermsPlan
from jaxquark.results.approximant import restore
from jaxquark.results.derivative import Derivative
from jaxquark.results.extrema import Extremum
from jaxquark.results.table import Table, TablePlan

MOVED: dict[str, dict[str, Any]] = {
    "_warnings": {"ConvergenceWarning": ConvergenceWarning},
    "approximant": {},
    "approximant.approximant": {"restore": restore},
    "approximant.derivative": {"Derivative": Derivative},
    "approximant.extrema": {"Extremum": Extremum},
    "approximant.mesh": {"Mesh": Mesh},
    "approximant.report": {"Report": Outcome},
    "approximant.table": {"Table": Table, "Layout": TablePlan},
    "approximant.terms": {"Terms": TermsPlan},
    "space": {},
    "space.domain": {"Interval": AxisMap},
    "space.space": {"Space": Space},
}


def register_old_names() -> None:
    for name, members in MOVED.items():
        module = sys.modules[f"jaxquark.{name}"] = ModuleType(f"jaxquark.{name}")
        vars(module).update(members)
