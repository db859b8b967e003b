"""`help()` is enough to call anything public."""

import inspect
import re

import pytest

import spatialri as sr
from tools import public_surface


def callables():
    for prefix, namespace in public_surface.namespaces().items():
        for item in public_surface.items(namespace):
            if item.arguments:
                yield f"{prefix}.{item.name}", item.thing
            if inspect.isclass(item.thing):
                for name in (member.split("(")[0] for member in item.members if "(" in member):
                    yield f"{prefix}.{item.name}.{name}", getattr(item.thing, name)


CALLABLES = dict(callables())


def arguments(thing):
    if inspect.isclass(thing) and issubclass(thing, sr.Term) and thing is not sr.Term:
        return list(thing.parameters)
    return [name for name in inspect.signature(thing).parameters if name not in ("self", "recipe")]


@pytest.mark.parametrize("name", CALLABLES)
def test_arguments_and_result_are_documented(name):
    thing = CALLABLES[name]
    text = inspect.getdoc(thing) or ""
    assert text.strip(), f"{name} has no docstring."
    section = re.search(r"^Args:\n((?:    .*\n?)+)", text, re.MULTILINE)
    heads = re.findall(r"^    (\S[^:]*):", section[1] if section else "", re.MULTILINE)
    documented = [word for head in heads for word in re.findall(r"\w+", head)]
    assert sorted(documented) == sorted(arguments(thing))
    # A method without arguments says what it returns in its one line.
    if not inspect.isclass(thing) and documented and thing.__annotations__.get("return") != "None":
        assert re.search(r"^Returns:\n    \S", text, re.MULTILINE)
