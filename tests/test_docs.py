"""The manual's code runs, its links lead somewhere, and its API page is current."""

import math
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from docs import make_api

ROOT = Path(__file__).parents[1]
PAGES = {p: p.read_text("utf-8") for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
LINK = re.compile(r"\]\((?!http)([^)#]*[A-Za-z])[)#]")
CODE = {p.name: re.findall(r"```python\n(.*?)```", text, re.DOTALL) for p, text in PAGES.items()}


@pytest.fixture(scope="module")
def paste(tmp_path_factory):
    """Run code in a new process with JAX's defaults, on this checkout, with warnings as errors."""
    kernels = tmp_path_factory.mktemp("kernels")  # so that the pages compile each only once

    def run(code):
        script = tmp_path_factory.mktemp("reader") / "example.py"
        script.write_text(code, "utf-8")
        environment = {n: v for n, v in os.environ.items() if not n.startswith(("JAX_", "XLA_"))}
        environment |= {
            "PYTHONPATH": str(ROOT),
            "JAX_PLATFORMS": "cpu",
            "JAX_COMPILATION_CACHE_DIR": str(kernels),
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        command = [sys.executable, "-W", "error", script]
        return subprocess.run(
            command, cwd=script.parent, env=environment, capture_output=True, text=True
        )

    return run


@pytest.mark.parametrize("page", [name for name, blocks in CODE.items() if blocks])
def test_the_code_runs_as_a_reader_would_paste_it(page, paste):
    run = paste("\n".join(CODE[page]))
    assert run.returncode == 0 and "Warning" not in run.stderr, run.stderr


def test_the_c_program_of_the_manual_prints_its_value(paste):
    (main,) = re.findall(r"```c\n(.*?)```", text := PAGES[ROOT / "docs" / "c.md"], re.DOTALL)
    (command,) = re.findall(r"`(cc .* main.c .*?)`", text)
    steps = (
        f"Path('main.c').write_text({main!r}); import os; os.system({command + ' && ./a.out'!r})"
    )
    printed = paste(CODE["c.md"][0] + steps).stdout
    assert float(printed) == pytest.approx((math.pi / 4) ** 0.5 * math.exp(-2), rel=1e-4)


def test_pasted_code_gets_this_checkout_and_32_bits_and_fails_on_a_warning(paste, monkeypatch):
    monkeypatch.setenv("JAX_ENABLE_X64", "1")
    run = paste(
        "import warnings, jax, jaxquark as jq\n"
        "print(jq.__file__, jax.config.jax_enable_x64)\n"
        "warnings.warn('missed', jq.ConvergenceWarning)"
    )
    assert run.stdout.strip() == f"{ROOT / 'jaxquark' / '__init__.py'} False"
    assert run.returncode == 1 and "ConvergenceWarning: missed" in run.stderr


def test_links_lead_to_files_and_the_readme_lists_every_page():
    linked = {
        page: {(page.parent / to).resolve() for to in LINK.findall(text)}
        for page, text in PAGES.items()
    }
    assert [to for targets in linked.values() for to in targets if not to.exists()] == []
    assert set(ROOT.glob("docs/*.md")) <= linked[ROOT / "README.md"]


def test_links_to_sections_lead_to_headings():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", PAGES[page], re.MULTILINE)
        return {re.sub(r"[^a-z0-9_ -]", "", text.lower()).replace(" ", "-") for text in headings}

    links = [
        (page.parent / to if to else page, anchor)
        for page, text in PAGES.items()
        for to, anchor in re.findall(r"\]\(((?:[\w/]+\.md)?)#([^)]*)\)", text)
    ]
    assert links
    assert [(page.name, anchor) for page, anchor in links if anchor not in anchors(page)] == []


def test_the_api_page_is_current():
    assert PAGES[make_api.PAGE] == make_api.page(), "Run python -m docs.make_api"
