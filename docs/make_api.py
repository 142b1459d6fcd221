"""Write docs/api.md from the docstrings: `python -m docs.make_api`."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import jaxquark as jq
from jaxquark.calculus.extrema import Extremum
from jaxquark.calculus.statistics import SobolIndices
from jaxquark.results.result import Derivative, Result, Table
from jaxquark.tree import Tree

PAGE = Path(__file__).with_name("api.md")
RESULTS = (Result, Table, Tree, Derivative, Extremum, SobolIndices)  # returned, but not exported
PROPERTIES = property | cached_property
HEAD = """# API reference

`python -m docs.make_api` builds this page from the docstrings. Only what it lists is public.
"""


def signature(function: Any) -> str:
    full = inspect.signature(function)
    plain = [p.replace(annotation=p.empty) for p in full.parameters.values() if p.name != "self"]
    return str(inspect.Signature(plain))


def markdown(thing: Any) -> str:
    """Sections with names become lists, and examples become code."""
    text, *sections = re.split(r"^(\w+):\n", inspect.getdoc(thing) or "", flags=re.MULTILINE)
    for title, section in zip(sections[::2], sections[1::2]):
        indented, *after = re.split(r"^(?=\S)", section, maxsplit=1, flags=re.MULTILINE)
        body = textwrap.dedent(indented).strip()
        if title == "Example":
            text += f"```pycon\n{body}\n```\n\n"
        else:
            text += re.sub(r"^(\*{0,2}\w[\w, ]*):", r"- `\1`:", body, flags=re.MULTILINE) + "\n\n"
        text += "".join(after)
    return text.strip()


def entries(name: str, thing: Any, depth: int = 2) -> Iterator[str]:
    callable_by_users = inspect.isfunction(thing) or thing is jq.Frame
    heading = f"{name}{signature(thing)}" if callable_by_users else name
    code = f"```text\n{textwrap.fill(heading, 100, subsequent_indent='    ')}\n```\n\n"
    yield f"{'#' * depth} `{name}`\n\n{code * callable_by_users}{markdown(thing)}\n"
    if inspect.ismodule(thing):
        members = {member: getattr(thing, member) for member in thing.__all__}
    elif thing in (jq.LogAxis, jq.PeriodicAxis):  # their methods are the library's own
        members = {}
    else:
        ours = [c for c in getattr(thing, "__mro__", ()) if c.__module__.startswith("jaxquark")]
        if Result in ours[1:]:  # its members are listed once
            ours = ours[: ours.index(Result)]
        members = {member: value for c in ours[::-1] for member, value in vars(c).items()}
    for member, value in members.items():
        public = not member.startswith(("_", "tree_")) or member in ("__call__", "__getitem__")
        if (
            public
            and (inspect.isfunction(value) or isinstance(value, PROPERTIES))
            and value.__doc__
        ):
            yield from entries(f"{name}.{member}", value, depth + 1)


def page() -> str:
    things = {name: getattr(jq, name) for name in sorted(jq.__all__, key=str.lower)}
    things |= {result.__name__: result for result in RESULTS}
    return "\n".join([HEAD, *(entry for pair in things.items() for entry in entries(*pair))])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
