"""Every example in the README and the manual runs, and every public name has one."""

import inspect
import pathlib
import re

import pytest

import vujax as vu
import vujax.optax
import vujax.plot

ROOT = pathlib.Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
CODE = {
    page.name: re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S) for page in PAGES
}
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (vu, vujax.optax, vujax.plot)
    for name in module.__all__
}


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page, blocks in CODE.items() if blocks])
def test_page_runs_and_prints_what_it_says(page, tmp_path, monkeypatch, capsys):
    """A line `print(...)  # → text` must print that text."""
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": __name__}
    for block in CODE[page]:
        exec(compile(block, page, "exec"), namespace)
        printed = " ".join(capsys.readouterr().out.split())
        for claim in re.findall(r"# → ([^:\n]*)", block):
            assert " ".join(claim.split()) in printed


def test_every_public_name_has_an_example_and_a_place_in_the_reference():
    reference = (ROOT / "docs/reference.md").read_text("utf-8").splitlines()
    assert [
        name for name, item in PUBLIC.items() if ">>>" not in (inspect.getdoc(item) or "")
    ] == []
    assert [name for name in PUBLIC if f"::: {name}" not in reference] == []
