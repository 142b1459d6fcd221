"""A table as one C99 file: the map to the unit box, the sums there, and the three public functions.

A *channel* is a real number of the outputs, of which a complex one has two.
"""

import math
import textwrap
from typing import Any

import numpy as np

from jaxquark._util.arrays import capacity, cell_of, real_columns
from jaxquark.c_code.cell_code import cell_code
from jaxquark.c_code.syntax import WIDTH, array, constants, number, template
from jaxquark.domain.axes import AxisMap, Warp
from jaxquark.domain.link import Link
from jaxquark.domain.points import PointFormat
from jaxquark.fitting.outcome import Outcome
from jaxquark.formats.curved_format import CurvedFormat
from jaxquark.formats.tables import TabulatedTrain
from jaxquark.poly.arcs import NODES
from jaxquark.poly.trapezoids import ROUNDINGS, Trapezoids

MAX_NUMBERS = 2**22  # about 100 MB of text, which takes a compiler a gigabyte
FLOATS = np.finfo(float)

POLICIES = {
    "nan": "Outside the domain all results are NaN.",
    "clamp": "Outside the domain it has the value of the nearest point.",
    "extrapolate": "Outside the domain it extrapolates, with no bound on the error.",
}
MEANINGS = {
    "local": "at every point, relative to the size of each output nearby, or to its floor",
    "max": "at every point, relative to the largest value",
    "relative": "at every point, relative to the value there, down to any atol of the fit",
}
PLAIN = """NAME_INLINE int NAME_on_unit_box(const double *t, double *sum, double *slope)
{
    NAME_on_cell(NAME_cell(t), t, sum, slope);
    return 1;
}
"""


def c_source(name: str, table: Any, entries: np.ndarray, outcome: Outcome) -> str:
    """The text for a table in any of its formats."""
    if entries.size > MAX_NUMBERS:
        raise ValueError(
            f"This table has {entries.size:,} numbers, and a C file may have {MAX_NUMBERS:,}. Pass "
            f"a larger tol."
        )
    outputs, parts = table.outputs(entries), 1 + table.is_complex(entries)
    channels = math.prod(outputs) * parts
    body = [
        _to_unit(table.domain, table.outside),
        *_sums(table, entries),
        _link(table.link, channels),
    ]
    if any("NAME_count(" in part for part in body):  # compilers warn of an unused function
        body.insert(0, template("search"))
    sizes = constants(AXES=len(table.domain), CHANNELS=channels, PARTS=parts)
    text = template("interface").replace("BODY\n", "\n".join([sizes, template("bounds"), *body]))
    return _comment(name, table, outputs, parts, outcome) + text.replace("NAME", name)


def _comment(name: str, table: Any, outputs: tuple, parts: int, outcome: Outcome) -> str:
    domain = " x ".join(map(repr, table.domain))
    if isinstance(table, CurvedFormat) and table.geometry.limits:
        domain = f"the part of {domain} between two curves"
    values = f"an array of shape {outputs}, in C order" if outputs else "one number"
    error = "not known"
    if outcome.error is not None and outcome.norm is not None:
        meaning = MEANINGS.get(outcome.norm.name, f"relative, in the {outcome.norm.name} norm")
        error = f"about {outcome.error:.1e}, {meaning}"
        if outcome.floor is not None:
            error += f" (at most {np.max(outcome.floor):.1e})"
    paragraphs = [
        f"{name}: a table of {table.describe()}, written by jaxquark. It needs only libm.",
        f"Domain: {domain}. {POLICIES[table.outside]} A NaN gives NaN.",
        f"Value: {values}."
        + " Each is complex: its real and then its imaginary part." * (parts > 1),
        f"Error: {error}." + " The fit has missed its tolerance." * (outcome.converged is False),
    ]
    lines = (line for own in paragraphs for line in textwrap.wrap(own.replace("×", "x"), WIDTH - 3))
    return "/* " + "\n   ".join(lines) + " */\n\n"


def _to_unit(domain: tuple[AxisMap, ...], outside: str) -> str:
    arrays = "".join(
        array(f"{name}_{axis}", row) + "\n"
        for axis, side in enumerate(domain)
        if side.breaks
        for name, row in zip(("starts", "first", "last"), side.segments())
    )
    body = "\n".join(_axis(axis, side, outside) for axis, side in enumerate(domain))
    return (
        f"{arrays}/* The point t of the unit box, and dt/dx. Returns whether there is a value. */\n"
        f"NAME_INLINE int NAME_to_unit(const double *x, double *t, double *rate)\n"
        f"{{\n    double z;\n\n{body}\n    return 1;\n}}\n"
    )


def _axis(axis: int, side: AxisMap, outside: str) -> str:
    """The statements that `locate` and the chain rule stand for."""
    line = PointFormat(side, FLOATS.dtype, float(FLOATS.eps), False).unit_map.line
    low, _, high, width, centre, length, slack = (
        f"({number(x)})" if x < 0 else number(x) for x in line
    )
    t, lines, scaled = f"t[{axis}]", [f"z = x[{axis}];"], f"((z - {centre}) / {length})"
    u, rate = {
        Warp.LOG: (f"(z <= 0 ? -INFINITY : log(z / {length}))", "1 / z"),
        Warp.ARCTAN: (f"atan{scaled}", f"1 / ({length} * (1 + pow({scaled}, 2)))"),
    }.get(side.warp, ("z", "1"))
    if side.warp is Warp.WRAP:
        lines += ["if (!isfinite(z)) return 0;", f"if (z < {low} || z >= {high}) {{"]
        lines += [
            f"    z = fmod(z - {low}, {width});",
            f"    z = {low} + (z < 0 ? z + {width} : z);",
            "}",
        ]
    lines += [f"{t} = ({u} - {low}) / {width};", f"rate[{axis}] = {rate} / {width};"]
    is_outside = f"!({t} >= -{slack} && {t} <= 1 + {slack})"
    if side.warp is not Warp.WRAP:
        lines += {
            "nan": [f"if ({is_outside}) return 0;"],
            "clamp": [f"if (isnan({t})) return 0;", f"if ({is_outside}) rate[{axis}] = 0;"],
            "extrapolate": [f"if (!isfinite({t})) return 0;"],
        }[outside]
    if outside != "extrapolate" or side.warp is Warp.WRAP:
        lines += [f"{t} = NAME_held({t}, 0.0, 1.0);"]
    if side.breaks:  # z decides the segment, whatever rounding has done to t
        lines += [
            "{",
            f"    const int at = NAME_count(NAME_starts_{axis} + 1, {len(side.breaks)}, z);",
        ]
        lines += [f"    {t} = NAME_held({t}, NAME_first_{axis}[at], NAME_last_{axis}[at]);", "}"]
    return "".join(f"    {line}\n" for line in lines)


def _link(link: Link | None, channels: int) -> str:
    arrays, body = "", "(void)c, (void)sum;\n    return 1;"
    if link:
        scale, offset = np.broadcast_to(link, (2, channels))
        arrays = array("scales", np.c_[np.sign(scale), np.log(abs(scale)), offset]) + "\n"
        body = (
            "const double *own = NAME_scales + 3 * c, growth = own[0] * exp(*sum + own[1]);\n"
            "    *sum = growth + own[2];\n    return growth;"
        )
    return (
        f"{arrays}/* Turn a channel's sum into its value, and return the slope of that step. */\n"
        f"NAME_INLINE double NAME_link(int c, double *sum)\n{{\n    {body}\n}}\n"
    )


def _sums(table: Any, entries: np.ndarray) -> list[str]:
    """The function `on_unit_box`, after all that it needs."""
    if table.channels:
        return [_train(table.patches(entries))]
    columns = real_columns(entries.reshape(len(entries), -1))
    if not isinstance(table, CurvedFormat):
        return [cell_code(*table.series(columns)), PLAIN]
    cells = cell_code(*table.straight.series(columns))
    return [cells, _trapezoids(table.geometry.trapezoids, table.outside), template("curves")]


def _train(patches: list[TabulatedTrain]) -> str:
    rows, ranks, counts = [], list[int](), list[int]()
    pools: dict[str, list[np.ndarray]] = {"links": [], "edges": [], "series": [], "cores": []}

    def start(pool: str, values: np.ndarray) -> int:
        pools[pool].append(values.ravel())
        return sum(map(len, pools[pool][:-1]))

    for _, meshes, blocks in patches:
        before = 1
        for mesh, (series, core) in zip(meshes, blocks):
            parts, functions = capacity(2 * mesh.cells), series.shape[2]
            after = functions // before if core is None else core.shape[2]
            links = cell_of(mesh.breaks, np.arange(parts + 1) / parts)
            starts = start("links", links), start("edges", mesh.breaks), start("series", series)
            place = -1 if core is None else start("cores", core)
            row = series.shape[1], functions, before, after, parts, *starts, place
            rows.append(f"    {{{', '.join(map(str, row))}}},\n")
            ranks, counts, before = [*ranks, after], [*counts, functions], after
    tables = constants(PATCHES=len(patches), RANK=max(ranks), FUNCTIONS=max(counts))
    tables += f"static const NAME_axis NAME_axes[] = {{\n{''.join(rows)}}};\n"
    tables += array("boxes", [patch.box for patch in patches])
    tables += "".join(
        array(name, np.concatenate(own or [np.zeros(0)])) for name, own in pools.items()
    )
    return template("train").replace("TABLES\n", tables)


def _trapezoids(own: Trapezoids, outside: str) -> str:
    edges, series = own.limits or (np.arange(2.0), np.zeros(0))
    sizes = constants(
        NODES=NODES,
        GRAPHS=own.series.shape[1],
        ROWS=own.grid[0],
        COLUMNS=own.grid[1],
        PANEL_X=len(own.edges[0]),
        PANEL_Y=len(own.edges[1]),
        HAS_LIMITS=own.limits is not None,
        LIMITS=len(edges) - 1,
        CLAMPS=outside == "clamp",
        EXTRAPOLATES=outside == "extrapolate",
        ROUNDING=ROUNDINGS * FLOATS.eps,
        LEAST=FLOATS.tiny**0.25,
        BELOW_ONE=1 - max(own.grid) * FLOATS.eps,
    )
    arrays = {"panel_x": own.edges[0], "panel_y": own.edges[1], "panels": own.owners}
    arrays |= {"over": own.axes, "graphs": own.series, "limit_edges": edges, "limit_series": series}
    arrays |= {name: getattr(own, name) for name in ("boxes", "used", "numbers", "spans", "gaps")}
    arrays["limit_slacks"] = own.slacks(np.arange(len(series))) if own.limits else series
    return sizes + "".join(map(array, arrays, arrays.values()))
