"""The tree algorithm and the optimum in plain Python, sharing no code with the library.

The numbers are whatever the caller passes in: fractions in the tests, floats in the benchmark.
"""

from collections import defaultdict
from functools import cache


def owner(frame, p, j, k, kind=0):
    m, j0 = frame.order, frame.coarsest_level
    if kind == 1:
        return j - 1, min(max(k + m // 2, 0), 2**j - 1) // 2
    if kind == 0 and j < j0:
        count = 2**j0 + m - 2
        return j0, (2 * (2**j0 - 1) * (k + m - 1) + count) // (2 * count)
    return j, k


def root(dimension):
    return (0, 0, 0, 0, 0) if dimension == 2 else (0, 0)


def moves(node):
    """For each move its children, and the place of the chosen one."""
    if len(node) == 2:
        j, k = node
        return [([(j + 1, 2 * k), (j + 1, 2 * k + 1)], 0)]
    j1, k1, j2, k2, alpha = node
    along_x = [(j1 + 1, 2 * k1, 0, 0, 0), (j1 + 1, 2 * k1 + 1, 0, 0, 0)]
    along_y = [(j1, k1, j2 + 1, 2 * k2, 0), (j1, k1, j2 + 1, 2 * k2 + 1, 0)]
    if alpha == 1:
        return [(along_x, 0)]
    if alpha == 2 or j2 > 0:
        return [(along_y, 0)]
    return [([*along_x, (j1, k1, 0, 0, 2)], 2), ([*along_y, (j1, k1, 0, 0, 1)], 0)]


def cost(node, degree):
    return degree + 1 if len(node) == 2 else (degree + 1) * (degree + 2) // 2


class Energies:
    """The local errors for L2."""

    def __init__(self, indices, energies, frame):
        self.terms, self.own, self.below = [], {}, defaultdict(int)
        for rows, energy in zip(indices, energies):
            node, degree = owner(frame, *rows[0]), rows[0][0]
            if len(rows) == 2:
                node, degree = (*node, *owner(frame, *rows[1]), 0), degree + rows[1][0]
            self.terms.append((node, degree))
            self.own.setdefault(node, defaultdict(int))[degree] += energy
        for node, by_degree in self.own.items():
            energy = sum(by_degree.values())
            for ancestor in self.reaching(node):
                self.below[ancestor] += energy

    @staticmethod
    def reaching(node):
        """All nodes whose refinement can lead to this one."""
        if len(node) == 2:
            return [(j, node[1] >> node[0] - j) for j in range(node[0])]
        j1, k1, j2, k2, _ = node
        nodes = [(j, k1 >> j1 - j, 0, 0, alpha) for j in range(j1) for alpha in (0, 1)]
        nodes += [(j1, k1, j, k2 >> j2 - j, 0) for j in range(j2)]
        return nodes + [(j1, k1, 0, 0, 2)] * (j2 > 0)

    def __call__(self, chain):
        """The list of e_0, e_1, ... for the last node of a chain. Its last entry repeats."""
        owned = [item for node in chain if node in self.own for item in self.own[node].items()]
        errors = [self.below.get(chain[-1], 0)] * (max(owned)[0] + 1 if owned else 1)
        for degree, energy in owned:
            for p in range(degree):
                errors[p] += energy
        return errors

    def kept(self, degrees):
        return [degree <= degrees.get(node, -1) for node, degree in self.terms]


def harmonic(x, y):
    return 1 / (1 / x + 1 / y) if x and y else 0


class Node:
    """The paper's r, E, ẽ (t), Ẽ (M), a and b."""

    __slots__ = ("chain", "errors", "parent", "children", "r", "e", "E", "t", "M", "a", "b")

    def __init__(self, chain, errors, parent):
        self.chain, self.errors, self.parent, self.children = chain, errors, parent, []
        self.r, self.e, self.E, self.b = 0, errors[0], errors[0], self
        self.t = self.M = self.a = harmonic(self.E, parent.t) if parent else self.E


def chains(chain):
    """For each move the chains of the children."""
    return [
        [(*chain, child) if n == chosen else (child,) for n, child in enumerate(children)]
        for children, chosen in moves(chain[-1])
    ]


def near_best(errors_of, dimension, steps):
    """The degree of each node of the trimmed tree, and the error after each step."""
    start = (root(dimension),)
    top = Node(start, errors_of(start), None)
    history = [top.E]
    while len(history) <= steps and top.E:
        v = top.b
        options = [[(chain, errors_of(chain)) for chain in move] for move in chains(v.chain)]
        move = min(options, key=lambda move: sum(errors[0] for _, errors in move))
        v.children = [Node(chain, errors, v) for chain, errors in move]
        while v:
            v.r += 1
            v.e = v.errors[v.r] if v.r < len(v.errors) else v.errors[-1]
            split, w = 0, v.children[0]
            for child in v.children:
                split += child.E
                if child.a > w.a:
                    w = child
            v.E = min(split, v.e)
            v.M = harmonic(v.E, v.M)
            v.a, v.b = min(w.a, v.M), w.b
            v = v.parent
        history.append(top.E)

    degrees, waiting = {}, [top]
    while waiting:
        v = waiting.pop()
        if v.e == v.E:
            degrees.update(dict.fromkeys(v.chain, v.r))
        else:
            waiting += v.children
    return degrees, history


def best_errors(energies, dimension, largest):
    """σ_n for n = 1, ..., largest, from the least error at every exact cost."""

    @cache
    def front(chain):
        node = chain[-1]
        points = [(len(chain) * cost(node, p), error) for p, error in enumerate(energies(chain))]
        for move in chains(chain) if energies.below.get(node) else []:
            sums = [(0, 0)]
            for child in move:
                sums = least((n + m, e + f) for n, e in sums for m, f in front(child))
            points += sums
        return least(points)

    def least(points):
        useful = []
        for n, error in sorted(points):
            if n <= largest and (not useful or error < useful[-1][1]):
                useful.append((n, error))
        return useful

    points = front((root(dimension),))
    return [min(error for m, error in points if m <= n) for n in range(1, largest + 1)]
