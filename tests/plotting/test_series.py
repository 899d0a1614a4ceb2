import pickle

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

from rsr_pyomo.errors import InputError
from rsr_pyomo.plotting.series import plot_series
from rsr_pyomo.plotting.style import new_figure

TIME = np.arange(4.0)


def test_panels_show_values_steps_references_and_marks():
    figure = plot_series(
        TIME,
        {"T": TIME**2, "coolant": [5, 6, 7]},
        units={"T": "K"},
        time_unit="min",
        steps=["coolant"],
        references={"T": 4.0},
        marks=[2],
    )
    top, bottom = figure.axes
    assert (top.get_title("left"), bottom.get_xlabel()) == ("T (K)", "time (min)")
    values, reference, mark = top.lines
    assert list(values.get_ydata()) == [0, 1, 4, 9]
    assert (list(reference.get_ydata()), reference.get_linestyle()) == ([4] * 4, "--")
    assert list(mark.get_xdata()) == [2, 2]
    assert list(bottom.lines[0].get_ydata()) == [5, 6, 7, 7]
    assert bottom.lines[0].get_drawstyle() == "steps-post"


def test_every_column_of_a_ragged_grid_has_a_time_axis():
    figure = plot_series(TIME, dict.fromkeys("abcde", TIME), units={}, time_unit="h")
    assert [panel.get_xlabel() for panel in figure.axes] == ["", "", "", "time (h)", "time (h)"]


def test_solver_noise_is_not_magnified():
    figure = plot_series(TIME, {"T": 300 + 1e-9 * TIME}, units={}, time_unit="h")
    assert np.ptp(figure.axes[0].get_ylim()) > 1


def test_figures_display_travel_and_leave_no_global_state():
    settings, open_figures = dict(matplotlib.rcParams), plt.get_fignums()
    figure = plot_series(TIME, {r"cost in $\q$": TIME}, units={}, time_unit="h")
    assert pickle.loads(pickle.dumps(figure))._repr_png_().startswith(b"\x89PNG")
    assert (dict(matplotlib.rcParams), plt.get_fignums()) == (settings, open_figures)


def test_show_hands_the_figure_to_pyplot(monkeypatch):
    shown = []
    monkeypatch.setattr(plt, "show", lambda: shown.append(plt.gcf()))
    figure, _ = new_figure()
    figure.show()
    assert shown == [figure]


def test_nothing_to_plot_is_refused():
    with pytest.raises(InputError, match="got 0"):
        plot_series(TIME, {}, units={}, time_unit="h")


@pytest.mark.parametrize(("aim", "style"), [([1, 1, 2, 2], "steps-post"), (TIME, "default")])
def test_a_set_point_steps_and_a_planned_path_does_not(aim, style):
    figure = plot_series(TIME, {"T": TIME}, units={}, time_unit="h", references={"T": aim})
    assert figure.axes[0].lines[1].get_drawstyle() == style
