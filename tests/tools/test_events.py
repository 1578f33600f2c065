import pandas as pd
import pytest

import torchpf as pf
from tests.support import NAN, close

TABLE = pd.DataFrame(
    {
        "id": [1, 0, 0, 0, 0],
        "hour": [0, 2, 1, 1, 1],
        "level": [0.5, 4, None, 2, None],
        "dose": [None, None, 7, " ", 3],
        "weight": [9, None, 5, None, 6],
    }
)


def test_events_follow_the_inputs_are_zero_where_empty_and_keep_their_order():
    data = pf.from_table(TABLE, "hour", "level", "id", "weight", events="dose")
    close(data.inputs, [[[5, 7], [5, 0], [6, 3], [6, 0]], [[9, 0], *[[NAN, NAN]] * 3]], 0)
    close(pf.from_table(TABLE, "hour", "level", "id", events=["dose"]).inputs, data.inputs[..., 1:], 0)


def test_a_bad_column_of_events_is_named():
    with pytest.raises(ValueError, match="no columns named 'amount'"):
        pf.from_table(TABLE, "hour", "level", events="amount")
    with pytest.raises(ValueError, match="'dose' is in both"):
        pf.from_table(TABLE, "hour", "level", inputs="dose", events="dose")
