"""`make bench` fails on a regression, and only then."""

import pytest

from benchmarks.recorded import Figures


@pytest.mark.parametrize(
    ("speed_up", "rmse", "code"),
    [(9.0, 0.3, 0), (8.0, 1.0, 0), (6.0, 0.3, 1), (9.0, 1.3, 1), (float("nan"), 0.3, 1)],
)
def test_an_old_miss_is_listed_and_a_new_one_fails(tmp_path, capsys, speed_up, rmse, code):
    (record := tmp_path / "recorded.json").write_text('{"speed-up": 10, "rmse": 0.2}')
    figures = Figures(record)
    figures.at_least("speed-up", speed_up, 20)
    figures.at_most("rmse", rmse, 1.05, noise=0.1, slack_to_target=True)
    assert figures.exit_code() == code
    assert "speed-up" in capsys.readouterr().out
