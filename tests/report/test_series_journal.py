import pytest

from rdm_pyomo.errors import InputError
from rdm_pyomo.report.series.journal import TimeRecord, journal_in


def interrupted_run(folder, run="run"):
    with pytest.raises(KeyboardInterrupt), journal_in(folder, run, "header\n") as journal:
        assert journal.resume("abc") == 0
        for digest in "abc":
            journal.add(digest, TimeRecord({"time": digest}, f"{digest}1\n{digest}2\n"))
        raise KeyboardInterrupt
    return journal.bounds


@pytest.mark.parametrize(
    ("digests", "damage", "kept"),
    [
        ("abcd", lambda text: text, "abc"),
        ("abcd", lambda text: text + "d1\nd", "abc"),  # killed while writing
        ("abcd", lambda text: text[:-1], "ab"),
        ("abcd", lambda text: "", ""),
        ("aXcd", lambda text: text, "a"),  # a reading was corrected
        ("Xbcd", lambda text: text, ""),
        ("ab", lambda text: text, "ab"),
    ],
)
def test_only_whole_times_with_the_same_readings_are_kept(tmp_path, digests, damage, kept):
    bounds = interrupted_run(tmp_path)
    bounds.write_bytes(damage(bounds.read_text()).encode())
    with journal_in(tmp_path, "run", "header\n") as journal:
        assert journal.resume(digests) == len(kept)
        journal.add("z", TimeRecord({"time": "z"}, "z1\nz2\n"))
        assert [summary["time"] for summary in journal.summaries()] == [*kept, "z"]
        assert bounds.read_text() == "header\n" + "".join(f"{time}1\n{time}2\n" for time in kept + "z")


def test_another_run_neither_uses_nor_destroys_the_work(tmp_path):
    interrupted_run(tmp_path)
    with journal_in(tmp_path, "other", "header\n") as journal:
        assert journal.resume("abc") == 0
    with journal_in(tmp_path, "run", "header\n") as journal:
        assert journal.resume("abc") == 3


def test_the_same_run_cannot_write_twice_at_once(tmp_path):
    interrupted_run(tmp_path)
    with (
        journal_in(tmp_path, "run", ""),
        pytest.raises(InputError, match="another run of this series"),
        journal_in(tmp_path, "run", ""),
    ):
        pass


def test_a_damaged_record_is_named(tmp_path):
    interrupted_run(tmp_path)
    (tmp_path / "unfinished" / "run.times").write_text("not a database" * 100)
    with pytest.raises(InputError, match=r"run\.times: .*delete it"), journal_in(tmp_path, "run", ""):
        pass
