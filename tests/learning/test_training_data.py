import numpy as np
import pandas as pd

from rsr_pyomo.learning.training_data import resampled, windows


def test_uneven_data_are_resampled_without_bridging_a_gap():
    times = np.array([0, 0.9, 2.1, 3, 7, 8])
    table = pd.DataFrame(
        {"u": [1, 2, np.nan, 4, 5, 6], "y": 2 * times}, pd.Index(times, name="time")
    )
    even = resampled(table, ["u"], 1.0)
    np.testing.assert_equal(even["u"].to_numpy(), [1, 2, 2, 4, 4, 4, 4, 5, 6])
    np.testing.assert_allclose(even["y"], [0, 2, 4, 6, np.nan, np.nan, np.nan, 14, 16])


def test_windows_start_from_complete_histories_and_mask_what_is_missing():
    y = [0, np.nan, 2, 3, np.nan, 5, 6, 7, 8]
    table = pd.DataFrame({"u": np.arange(9.0), "y": y})
    past, _, inputs, outputs, measured = windows([table], ["u"], ["y"], 1, 4, "training")
    assert past[..., 0].tolist() == [[2, 3], [6, 7]]
    assert inputs[..., 0].tolist() == [[3, 4, 5, 6], [7, 8, 8, 8]]
    assert measured[..., 0].tolist() == [[1, 0, 1, 1], [1, 1, 0, 0]]
    assert outputs[..., 0].tolist() == [[3, 0, 5, 6], [7, 8, 0, 0]]
