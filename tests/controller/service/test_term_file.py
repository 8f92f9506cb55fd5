import shutil

import pytest

from controller.errors import UserError
from controller.service.term_file import NAME, TermFile, note_run_alone
from controller.standby import Term


def opened(folder):
    file = TermFile(folder)
    file.close()
    return file


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "a").mkdir()
    file = TermFile(folder)
    file.save(Term(number=7, author=file.id))
    file.close()
    return folder


def test_a_copy_of_the_folder_does_not_pass_for_the_instance_that_was_active(folder, tmp_path):
    own, copy = opened(folder), opened(shutil.copytree(folder, tmp_path / "b"))
    assert own.term == copy.term == Term(number=7, author=own.id)
    assert copy.id != own.id


def test_a_run_without_the_standby_makes_the_state_newer_than_that_in_etcd(folder, tmp_path):
    note_run_alone(folder)
    note_run_alone(tmp_path)
    assert opened(folder).term.number == 8
    assert not (tmp_path / NAME).exists()


@pytest.mark.parametrize("content", [b"", b"[]", b"\xff", b'{"format": 1, "term": 3}'])
def test_with_a_damaged_file_the_instance_follows_any_other(folder, content):
    (folder / NAME).write_bytes(content)
    assert opened(folder).term == Term()


def test_a_later_format_is_refused_and_left(folder):
    (folder / NAME).write_text('{"format": 2}')
    with pytest.raises(UserError, match="format 2"):
        TermFile(folder)
    assert (folder / NAME).read_text() == '{"format": 2}'
