"""Matplotlib and safectrl are imported in the fixtures, so that workers start without that wait."""

import gc
from io import BytesIO
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", max_examples=30, deadline=None, derandomize=True, database=None)
settings.load_profile("seeded")
gc.set_threshold(50_000)  # at the default of 700, collecting takes a twentieth of the suite's time


def pytest_collection_finish():
    gc.freeze()  # modules and tests live to the end, so no collection need look at them


@pytest.fixture(autouse=True, scope="session")
def synchronous():
    """The journal's own setting. Only a power cut would show that the tests do not wait for the
    disk: a process that is killed loses nothing by it."""
    from safectrl._driver import journal

    own, journal.SYNCHRONOUS = journal.SYNCHRONOUS, "OFF"
    return own


@pytest.fixture(autouse=True)
def drawn(monkeypatch, request):
    """The axes of each figure that is saved, by their label. Rendering is most of a command's time,
    so the file stays empty unless the test is marked `rendered`."""
    from matplotlib.figure import Figure

    figures, render = [], Figure.savefig

    def save(figure, path, **settings):
        figures.append({axes.get_ylabel(): axes for axes in figure.axes})
        if request.node.get_closest_marker("rendered"):
            render(figure, path, **settings)
        elif not isinstance(path, BytesIO):
            Path(path).touch()

    monkeypatch.setattr(Figure, "savefig", save)
    return figures
