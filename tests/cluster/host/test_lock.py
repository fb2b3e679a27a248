import os

import pytest

from cluster.host.lock import FolderBusy, lock_folder


def test_a_second_holder_is_told_who_the_first_is_until_that_one_lets_go(tmp_path):
    folder = tmp_path / "state"
    with lock_folder(folder, "Venus"), pytest.raises(FolderBusy) as raised:
        lock_folder(folder, "Vice")
    assert str(raised.value) == f"{folder} is in use by another Venus (pid {os.getpid()})"
    lock_folder(folder, "Vice").close()
