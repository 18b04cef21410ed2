"""The manual runs, its links lead somewhere, and every public name is explained."""

import inspect
import re
import runpy
from pathlib import Path

import pytest
import riskset as rs
import riskset.sklearn

DOCS = runpy.run_path(Path(__file__).parents[1] / "scripts" / "run_docs.py")


@pytest.mark.parametrize("page", DOCS["PAGES"], ids=lambda page: page.name)
def test_every_python_block_runs_and_gives_the_table_under_it(page):
    text = page.read_text(encoding="utf-8")
    assert DOCS["run_page"](page) == (text.count("```python"), text)


@pytest.mark.parametrize("page", DOCS["PAGES"], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"(?s)```.*?```", "", page.read_text(encoding="utf-8"))
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


PUBLIC = (
    {name: getattr(rs, name) for name in rs.__all__}
    | {f"datasets.{name}": getattr(rs.datasets, name) for name in rs.datasets.__all__}
    | {f"sklearn.{name}": getattr(riskset.sklearn, name) for name in riskset.sklearn.__all__}
)


@pytest.mark.parametrize("name", PUBLIC)
def test_public_names_have_an_example_and_their_members_a_docstring(name):
    public = PUBLIC[name]
    assert ">>> " in public.__doc__
    for member, value in inspect.getmembers(public) if inspect.isclass(public) else ():
        if not member.startswith("_") and (
            inspect.isfunction(value) or isinstance(value, property)
        ):
            assert value.__doc__ or member.endswith("_request"), member


@pytest.mark.parametrize("name", PUBLIC)
def test_every_parameter_and_result_is_described(name):
    public = PUBLIC[name]
    methods = inspect.getmembers(public, inspect.isfunction) if inspect.isclass(public) else []
    own = [value for key, value in methods if key[0] != "_" and "riskset" in value.__module__]
    is_called = inspect.isfunction(public) or "fit" in dict(methods)
    for function in [public] * is_called + own:
        signature, text = inspect.signature(function), inspect.getdoc(function)
        described = re.findall(r"(?m)^\**(\w+) : ", text)
        assert described == [key for key in signature.parameters if key != "self"], function
        has_result = inspect.isfunction(function) and signature.return_annotation is not None
        assert ("Returns\n-------" in text) == has_result, function
