import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

from bmsim.plots.canvas import SIZE


@pytest.fixture
def ax():
    return Figure(figsize=SIZE, layout="constrained").add_subplot()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")
