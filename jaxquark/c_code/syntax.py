"""Names, constants, arrays and expressions in the C that C++ compilers accept too."""

import re
import textwrap
from collections.abc import Sequence
from importlib.resources import files
from typing import Any

import numpy as np

WIDTH = 100

KEYWORDS = """alignas alignof and and_eq asm auto bitand bitor bool break case catch char char8_t
char16_t char32_t class co_await co_return co_yield compl concept const const_cast consteval
constexpr constinit continue decltype default delete do double dynamic_cast else enum explicit
export extern false float for friend goto if inline int long mutable namespace new noexcept not
not_eq nullptr operator or or_eq private protected public register reinterpret_cast requires
restrict return short signed sizeof static static_assert static_cast struct switch template this
thread_local throw true try typedef typeid typename typeof typeof_unqual union unsigned using
virtual void volatile wchar_t while xor xor_eq"""
# Each also with the suffixes of the other precisions.
MATH = """acos acosh asin asinh atan atan2 atanh cabs carg cbrt ccos ceil cexp cimag clog conj
copysign cos cosh cpow creal csin csqrt ctan drem erf erfc exp exp10 exp2 expm1 fabs fdim finite
floor fma fmax fmin fmod frexp gamma hypot ilogb isinf isnan j0 j1 jn ldexp lgamma llrint llround
log log10 log1p log2 logb lrint lround modf nan nearbyint nextafter nexttoward pow remainder remquo
rint round scalb scalbln scalbn signbit significand sin sincos sinh sqrt tan tanh tgamma trunc y0
y1 yn"""
LIBRARY = """abort abs calloc div double_t exit float_t fpclassify free index INFINITY isfinite
isnormal labs lerp linux main malloc NAN NULL offsetof printf ptrdiff_t puts qsort rand random read
select signgam size_t std system time unix write HUGE_VAL M_E M_PI"""


def check_name(name: Any) -> None:
    """Refuse what cannot name a function beside C's standard library."""
    if not isinstance(name, str) or not re.fullmatch("[A-Za-z][A-Za-z0-9_]*", name):
        raise ValueError(
            f"name must be a C identifier: a letter, and then letters, digits or underscores. Got "
            f"{name!r}."
        )
    functions = (function + suffix for function in MATH.split() for suffix in ("", "f", "l"))
    if name in {*KEYWORDS.split(), *LIBRARY.split(), *functions}:
        raise ValueError(f"C or C++ already uses the name {name!r}. Try '{name}_table'.")


def template(name: str) -> str:
    return files(__package__).joinpath(f"{name}.c").read_text("ascii")


def number(x: Any) -> str:
    """With all digits, so that the compiler reads the same float."""
    return repr(np.asarray(x).item()).replace("inf", "INFINITY")


def constants(**values: Any) -> str:
    return "".join(f"#define NAME_{name} {number(value * 1)}\n" for name, value in values.items())


def array(name: str, values: Any, kind: str | None = None) -> str:
    """A flat constant array, by default of double or int. C has no empty ones."""
    flat = np.ravel(values) if np.size(values) else np.zeros(1, np.asarray(values).dtype)
    kind, items = (
        kind or ("double" if flat.dtype.kind == "f" else "int"),
        list(map(repr, flat.tolist())),
    )
    count = WIDTH // (max(map(len, items)) + 2)
    lines = ",\n    ".join(", ".join(items[n : n + count]) for n in range(0, len(items), count))
    return f"static const {kind} NAME_{name}[] = {{\n    {lines.replace('inf', 'INFINITY')}\n}};\n"


def horner(coefficients: Sequence[str], variable: str) -> str:
    """A polynomial with ascending coefficients, in which only sums have a space around a plus."""
    first, *rest = coefficients or ["0"]
    if not rest:
        return first
    higher = horner(rest, variable)
    return f"{first} + {variable} * " + (f"({higher})" if " + " in higher else higher)


def wrapped(statement: str, depth: int) -> str:
    return textwrap.fill(
        statement, WIDTH, initial_indent="    " * depth, subsequent_indent="    " * (depth + 1)
    )
