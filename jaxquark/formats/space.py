"""A box and a set of terms: all that is static about an approximant."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Int

from jaxquark._util.arrays import distinct
from jaxquark.axis.dictionary import Dictionary
from jaxquark.axis.map import Domain
from jaxquark.formats.link import Link
from jaxquark.frame import Frame, hats
from jaxquark.frame.indices import is_discontinuous, is_hat_or_bubble


@dataclass(frozen=True, eq=False)
class Space:
    """Each term is a product of one weighted frame element for each axis.

    Spaces with equal fields are equal and hash alike, so they share their traces. What a space
    caches is on the host, and never traced.
    """

    frame: Frame
    domain: Domain
    rows: Int[np.ndarray, "terms axes 4"]
    link: Link | None = None  # from the sum of the terms to the values, in the relative norm

    def __post_init__(self) -> None:
        rows = np.array(self.rows, np.int64, order="C")
        rows.flags.writeable = False
        object.__setattr__(self, "rows", rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Space) and self._key == other._key)

    def __hash__(self) -> int:
        return hash(self._key)

    def __reduce__(self) -> tuple:
        return Space, (self.frame, self.domain, self.rows, self.link)

    def __repr__(self) -> str:
        return f"Space({len(self)} terms on {self.domain})"

    @cached_property
    def _key(self) -> tuple:
        return self.frame, self.domain, self.rows.tobytes(), self.link

    @cached_property
    def _factors(self) -> list[tuple[Dictionary, np.ndarray]]:
        found = map(distinct, np.moveaxis(self.rows, 1, 0))
        return [(Dictionary(self.frame, rows), positions) for rows, positions in found]

    @property
    def is_plain(self) -> bool:
        """Whether the terms are continuous, and there is no link and no change of variable."""
        is_warped = not all(side.is_affine for side in self.domain)
        return not (self.link or is_warped or is_discontinuous(self.rows).any())

    @cached_property
    def has_leaves(self) -> bool:
        """Whether all elements are hats and bubbles, so that few cells resolve the terms."""
        return bool(len(self) and is_hat_or_bubble(self.rows).all())

    @cached_property
    def has_steps(self) -> bool:
        """Whether it jumps away from the breaks, as the terms of cells and tables do."""
        is_half = is_discontinuous(self.rows) & is_hat_or_bubble(self.rows)
        peaks = hats.supports(self.rows)[..., 1]
        pairs = zip(peaks.T, is_half.T, self.domain)
        return not all(np.isin(t[own], side.edges).all() for t, own, side in pairs)

    @property
    def axes(self) -> tuple[Dictionary, ...]:
        """The distinct elements along each axis, in the order in which the terms first use them.

        A fit lists its terms so that the elements of the first axis come most important first.
        """
        return tuple(dictionary for dictionary, _ in self._factors)

    @property
    def positions(self) -> tuple[np.ndarray, ...]:
        """Where each term finds its element in each of the `axes`."""
        return tuple(positions for _, positions in self._factors)
