"""`make bench` goes on where it stopped."""

from pathlib import Path

from benchmarks.__main__ import run_all

STUDY = """
import pathlib, sys
with open("calls", "a") as file:
    file.write(sys.argv[1])
print("figure", sys.argv[1])
sys.exit(sys.argv[1] == "b" and pathlib.Path("broken").exists())
"""


def test_studies_that_passed_are_kept_until_all_have(folder, capsys):
    Path("long").mkdir()
    Path("long/study.py").write_text(STUDY)

    def calls(expected_exit):
        Path("calls").write_text("")
        assert run_all("long", ["study a", "study b"], folder / "kept") == expected_exit
        assert "figure a" in capsys.readouterr().out
        return Path("calls").read_text()

    Path("broken").touch()
    assert calls(1) == "ab"
    Path("broken").unlink()
    assert calls(0) == "b"
    assert calls(0) == "ab"
