"""Writing while another program holds the file, which Windows refuses."""

import os

import pytest

import gridlayers as gl
from gridlayers.problem import files


@pytest.mark.parametrize("refusals", [2, 1000])
def test_a_busy_file_is_waited_for_but_not_for_ever(tmp_path, monkeypatch, refusals):
    path, replace, waits = tmp_path / "run.json", os.replace, []
    files.write(path, "plan", {"step": 1})

    def busy(draft, target):
        if len(waits) < refusals:
            raise PermissionError(13, "Access is denied")
        replace(draft, target)

    monkeypatch.setattr(os, "replace", busy)
    monkeypatch.setattr(files.time, "sleep", waits.append)
    if refusals == 2:
        files.write(path, "plan", {"step": 2})
    else:
        with pytest.raises(gl.GridError, match="Access is denied"):
            files.write(path, "plan", {"step": 2})
    assert files.read(path, "plan")[1] == {"step": 2 if refusals == 2 else 1}
    assert sum(waits) < 5 and os.listdir(tmp_path) == ["run.json"]
