"""Arrays with labelled rows, such as those of pandas, which NumPy would pair by position."""

from typing import Any


def aligned(named: dict[str, Any]) -> list[Any]:
    """The arrays, with the rows of each labelled one in the order of the first."""
    first = next((name for name, own in named.items() if hasattr(own, "iloc")), "")
    return [
        in_order(name, own, first, named[first].index) if first else own
        for name, own in named.items()
    ]


def in_order(name: str, given: Any, other: str, labels: Any) -> Any:
    """Rows in the order of another array's labels, which must be the same ones."""
    if not hasattr(given, "iloc") or given.index.equals(labels) or len(given) != len(labels):
        return given
    if not (labels.is_unique and given.index.is_unique and labels.isin(given.index).all()):
        raise ValueError(
            f"{name} and {other} have different indices, so their rows cannot be paired. Give them "
            f"the same labels, or pass .to_numpy() to pair them by position."
        )
    return given.loc[labels]
