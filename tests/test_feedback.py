"""What reaches the terminal, and in what order."""

import pytest

from fem_reserves.runtime import feedback
from fem_reserves.runtime.feedback import Note, Severity, collected_notes, note, ranked, tell_answer


def test_notes_follow_the_answer_once_each_and_the_most_serious_first(caplog):
    caplog.set_level("INFO", "fem_reserves")
    with collected_notes() as notes:
        note("A method's detail.", Severity.RECORD, code="detail")
        note("map.shp: simplified to 20 vertices and 1 part.", Severity.INPUT, code="simplified")
        with collected_notes():
            note("The mesh is too coarse.", code="coarse-mesh")
        assert not caplog.messages
        tell_answer(["Buy unit 3."])
        tell_answer(["Buy unit 3."])
        note("map.shp: simplified to 140 vertices and 2 parts.", Severity.INPUT, code="simplified")
        note("The mesh is too coarse.", code="coarse-mesh")
        note("A check failed.", code="check")
    assert caplog.messages == [
        "Buy unit 3.",
        "Warning: The mesh is too coarse.",
        "Input: map.shp: simplified to 20 vertices and 1 part.",
        "Warning: A check failed.",
    ]
    assert [one.severity for one in ranked(notes)] == [*["warning"] * 2, "input", *["record"] * 2]


def test_a_repeat_has_the_same_code_and_subject_whatever_its_words():
    notes = [
        Note("No feature has IUCN = 2.", Severity.WARNING, "unmatched", "IUCN = 2"),
        Note("No feature has IUCN = 7.", Severity.WARNING, "unmatched", "IUCN = 7"),
        Note("No feature has IUCN = 7!", Severity.WARNING, "another", "IUCN = 7"),
        Note("Nothing is of category 7.", Severity.WARNING, "unmatched", "IUCN = 7"),
    ]
    assert ranked(notes) == [*notes[:3], notes[3]._replace(severity=Severity.RECORD)]


def test_the_notes_are_told_when_the_work_fails(caplog):
    with pytest.raises(ZeroDivisionError), collected_notes():
        note("The layer was guessed.", Severity.INPUT, code="layer")
        raise ZeroDivisionError
    assert caplog.messages == ["Input: The layer was guessed."]


def test_off_a_terminal_progress_is_a_few_lines_that_forget_a_slow_start(monkeypatch, caplog):
    """The first of 1,000 pieces takes a minute, and each other a second."""
    now = 0
    monkeypatch.setattr(feedback.time, "monotonic", lambda: now)
    monkeypatch.setattr("tqdm.std.time", lambda: now)
    with caplog.at_level("INFO", "fem_reserves"), feedback.progress("Work", 1000) as bar:
        for done in range(1000):
            now = 60 + done
            bar.update()
    assert caplog.messages[1:] == [
        "Work: 12%, 03:01 gone, 14:38 left",
        "Work: 48%, 09:04 gone, 08:35 left",
    ]


def test_two_files_of_one_name_are_two_subjects():
    with collected_notes() as notes:
        for key, share in (("prey.rate", 3), ("prey.capacity", 40)):
            with feedback.about(key):
                note(f"map.tif: {share}% has no data.", code="nodata-filled", subject="map.tif")
    assert ranked(notes) == notes and notes[0].subject == "prey.rate: map.tif"


def test_notes_that_are_beside_the_point_are_only_recorded(caplog):
    with feedback.for_the_record("grid-step"):
        note("The grid chatters.", code="grid-step")
        note("The mesh is too coarse.", code="coarse-mesh")
    with feedback.for_the_record(feedback.ALL_NOTES):
        note("The mesh is much too coarse.", code="coarse-mesh")
    note("The grid is too coarse.", code="grid-step")
    assert caplog.messages == [
        "Warning: The mesh is too coarse.",
        "Warning: The grid is too coarse.",
    ]


def test_a_warning_is_not_hidden_by_an_earlier_record_of_the_same_text(caplog):
    with feedback.collected_notes():
        note("The mesh is too coarse.", feedback.Severity.RECORD, code="coarse-mesh")
        note("The mesh is too coarse.", code="coarse-mesh")
    assert caplog.messages == ["Warning: The mesh is too coarse."]
