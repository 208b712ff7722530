"""Every public name says what it takes and gives, and has an example that runs."""

import doctest
import importlib
import inspect
import re

import pytest
from pages import isolated
from support import ROOT

MODULES = [importlib.import_module(f"vmpdsl{name}") for name in ("", ".datasets", ".sklearn", ".extend")]
PAGES = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("docs/api/*.md"))


def public():
    """What the modules export or hand back, with the members of all but the bases for fragments."""
    found = {name: getattr(module, name) for module in MODULES for name in module.__all__}
    for module, name in re.findall(r"^::: ([\w.]+)\.([A-Z]\w*)$", PAGES, re.M):
        found[name] = getattr(importlib.import_module(module), name)
    for name, own in ((name, own) for name, own in found.items() if callable(own)):
        yield name, own
        if inspect.isclass(own) and name not in MODULES[-1].__all__:
            for base in (base for base in own.__mro__ if base.__module__.startswith("vmpdsl")):
                members = {key: getattr(base, key) for key in vars(base) if not key.startswith("_")}
                for key, member in members.items():
                    is_ours = inspect.isfunction(member) and member.__module__.startswith("vmpdsl")
                    if is_ours or isinstance(member, property):
                        yield f"{name}.{key}", member


PUBLIC = dict(public())


@pytest.fixture(scope="module")
def names():
    found = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/api/index.md").read_text(encoding="utf-8"), re.S)[1], found)
    return found


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_is_documented_and_its_example_runs(name, names):
    own, report = PUBLIC[name], []
    text = inspect.getdoc(own)
    if inspect.isfunction(own):
        signature = inspect.signature(own)
        assert re.findall(r"^    \**(\w+): ", text.partition("Args:")[2].split("\n\n")[0], re.M) == [
            key for key in signature.parameters if key != "self"
        ]
        assert ("Returns:" in text) == (signature.return_annotation not in (None, "None"))
    example = doctest.DocTestParser().get_doctest(text, dict(names), name, None, 0)
    with isolated():
        failed, tried = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS, verbose=False).run(
            example, out=report.append
        )
    assert tried and not failed, "".join(report)


def test_the_reference_has_every_exported_name():
    exported = [name for module in MODULES for name in module.__all__]
    assert [name for name in exported if not re.search(rf"[.`\[ ]{name}\b", PAGES)] == []
