"""Polynomials on cells in C: a grid of links finds the cell, and Horner's rule sums its terms.

The terms come in blocks of two powers along each axis, which a compiler keeps in one register.
"""

import numpy as np
from jaxtyping import Float, Int

from jaxquark._util.arrays import pad
from jaxquark.c_code.syntax import array, constants, horner, wrapped
from jaxquark.poly.series import Tiling

SEARCHED = 1 / 200  # of the box: where the grid may leave the cell to a bisection
LINKS, FEWEST_LINKS = 16, 2**12  # the most that the grid has for each cell, or else in all


def cell_code(cells: Tiling, series: Float[np.ndarray, "cells *powers channels"]) -> str:
    """The functions `cell` and `on_cell`, with their arrays."""
    blocks, lengths = _in_blocks(series)
    geometry = np.stack([cells.low, 2 / cells.width], axis=2).reshape(len(cells), -1)
    records = np.hstack([geometry, blocks.reshape(len(cells), -1)])
    return "\n".join(
        [
            "/* Each cell's lower end and 2 / width along each axis, and then its terms. */\n"
            + constants(RECORD=records.shape[1], TERMS=blocks[0, 0].size)
            + array("cells", records),
            _lookup(cells),
            _sums(lengths, cells.axes),
        ]
    )


def _in_blocks(
    series: np.ndarray,
) -> tuple[Float[np.ndarray, "cells channels blocks terms"], list[int]]:
    """Those that any cell uses, and their number for each pair of powers of the first variable."""
    count, *powers, channels = series.shape
    rows, columns, across = (powers[0] + 1) // 2, (powers[-1] + 1) // 2, 2
    if len(powers) == 1:
        series, columns, across = series[:, :, None], 1, 1
    blocks = pad(series, count, 2 * rows, across * columns).reshape(
        count, rows, 2, columns, across, -1
    )
    blocks = blocks.transpose(0, 5, 1, 3, 2, 4).reshape(count, channels, rows, columns, -1)
    lengths = (blocks.any(axis=(0, 1, 4)) * np.arange(1, columns + 1)).max(axis=1)
    lengths = np.maximum.accumulate(np.maximum(lengths, np.arange(rows) == 0)[::-1])[::-1]
    return blocks[:, :, np.arange(columns) < lengths[:, None]], lengths[lengths > 0].tolist()


def _links(cells: Tiling) -> Int[np.ndarray, "*grid"]:
    """The cell that holds each cell of a uniform grid, or -1 if no single one does."""
    bits, most = np.zeros(cells.axes, int), max(LINKS * len(cells), FEWEST_LINKS)
    while True:
        links = cells.links(bits.tolist())
        ends = np.moveaxis(np.indices(links.shape) + 1, 0, -1) / 2.0**bits
        is_cut = (cells.high[links] < ends).reshape(-1, cells.axes)
        if is_cut.any(axis=1).mean() <= SEARCHED or 2 * links.size > most:
            return np.where(is_cut.any(axis=1).reshape(links.shape), -1, links)
        bits[np.lexsort([bits, -is_cut.sum(axis=0)])[0]] += 1


def _lookup(cells: Tiling) -> str:
    links, kind = _links(cells), "short" if len(cells) < 2**15 else "int"

    def flat(indices: list[str], shape: tuple[int, ...]) -> str:
        return indices[0] if len(shape) == 1 else f"{indices[0]} * {shape[1]} + {indices[1]}"

    arrays = [
        "/* The cell for each part of a uniform grid, or -1 if it has several. */\n",
        array("links", links, kind),
    ]
    parts = [f"NAME_part(t[{axis}], {count})" for axis, count in enumerate(links.shape)]
    lines = [f"int cell = NAME_links[{flat(parts, links.shape)}];"]
    if links.min() < 0:
        shape = cells.owners.shape
        arrays += [
            "\n/* The inner edges of all cells, and the cell for each part between them. */\n"
        ]
        arrays += [array(f"edges_{axis}", mesh[1:-1]) for axis, mesh in enumerate(cells.meshes)]
        arrays += [array("owners", cells.owners, kind)]
        found = [
            f"NAME_count(NAME_edges_{axis}, {n - 1}, t[{axis}])" for axis, n in enumerate(shape)
        ]
        lines += [f"if (cell < 0) cell = NAME_owners[{flat(found, shape)}];"]
    body = "\n".join(
        wrapped(line, 1) for line in [*lines, "return NAME_cells + cell * NAME_RECORD;"]
    )
    return (
        f"{''.join(arrays)}\nNAME_INLINE const double *NAME_cell(const double *t)\n{{\n{body}\n}}\n"
    )


def _sums(lengths: list[int], axes: int) -> str:
    size, starts, names = 2**axes, np.cumsum([0, *lengths]), "uv"[:axes]

    def in_squares(along: int | None) -> str:
        """The sum over the blocks, or its derivative in the square of one variable."""

        def term(row: int, column: int) -> str:
            power, own = 1 if along is None else (row, column)[along], size * (starts[row] + column)
            return f"{power} * " * (power > 1) + f"a[j+{own}]"

        rows = ([term(n, m) for m in range(along == 1, own)] for n, own in enumerate(lengths))
        return horner([horner(row, "vv") for row in rows if row][along == 0 :], "uu")

    def whole(name: str) -> str:
        pairs = [horner([f"{name}[{n + m}]" for m in range(axes)], "v") for n in (0, axes)]
        return horner(pairs, "u")

    def each(name: str, along: int | None, depth: int) -> str:
        return wrapped(f"for (j = 0; j < {size}; j++) {name}[j] = {in_squares(along)};", depth)

    odd = ["r[1]"] if axes == 1 else ["r[2] + v * r[3]", "r[1] + u * r[3]"]
    variables, slopes = [], []
    for n, x in enumerate(names):
        low, rate = f"cell[{2 * n}]", f"cell[{2 * n + 1}]"
        variables += [f"    const double {x} = (t[{n}] - {low}) * {rate} - 1, {x}{x} = {x} * {x};"]
        slope = f"{rate} * ({odd[n]} + 2 * {x} * ({whole('d')}))"
        slopes += [each("d", n, 3), wrapped(f"slope[c * NAME_AXES + {n}] = {slope};", 3)]
    arguments = "const double *cell, const double *t, double *sum, double *slope"
    lines = [
        "/* Each channel's polynomial, and its slopes unless that is NULL. */",
        f"NAME_INLINE void NAME_on_cell({arguments})",
        "{",
        *variables,
        "    int c, j;",
        "    " + " ".join(f"(void){x}{x};" for x in names),
        "    for (c = 0; c < NAME_CHANNELS; c++) {",
        "        const double *a = cell + 2 * NAME_AXES + c * NAME_TERMS;",
        f"        double r[{size}], d[{size}];",
        each("r", None, 2),
        f"        sum[c] = {whole('r')};",
        "        if (slope) {",
        *slopes,
        "        }",
        "    }",
        "}\n",
    ]
    return "\n".join(lines)
