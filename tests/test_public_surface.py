"""Programs that were written against a release keep working."""

import inspect

from tools import api_page, public_surface

AGAIN = "run `python -m tools.public_surface` and commit what it writes"


def test_names_arguments_flags_and_keys_are_as_recorded():
    recorded = public_surface.RECORD.read_text("utf-8").splitlines()
    now = public_surface.record().splitlines()
    lost = [line for line in recorded if line not in now]
    assert lost == [], f"These are promised. If one has only gained an optional argument, {AGAIN}."
    added = [line for line in now if line not in recorded]
    assert added == [], f"If these are to be public for good, {AGAIN}."


def test_the_api_page_is_current():
    assert public_surface.PAGE.read_text("utf-8") == api_page.page(), f"Please {AGAIN}."


def test_everything_public_says_what_it_is():
    silent = [
        item.name
        for namespace in public_surface.namespaces().values()
        for item in public_surface.items(namespace)
        if inspect.cleandoc(item.thing.__doc__ or "").partition("(")[0] in ("", item.thing.__name__)
    ]
    assert silent == []
