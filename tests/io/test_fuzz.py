"""Any input gives a result or a ``GridError``. Some of each shows that the damage reaches deep."""

import pytest

from tests.io import fuzz
from tests.io.confined import confined


@pytest.mark.parametrize(("target", "count"), [("code", 150), ("sheets", 30), ("plans", 60)])
def test_damaged_text(target, count, tmp_path):
    if target == "sheets":
        pytest.importorskip("pypsa")
    assert all(fuzz.run(getattr(fuzz, target), tmp_path, range(count)))


def run_confined(target, folder, seeds):
    imports = "from tests.io import fuzz" + "; import pypsa" * (target in ("sheets", "networks"))
    imports += "; import gridlayers.api" * (target == "plans")
    counts = confined(imports, f"print(*fuzz.run(fuzz.{target}, {str(folder)!r}, {seeds}))")
    assert all(map(int, counts.split())) and counts


def test_damaged_mat_files(tmp_path):
    run_confined("mat", tmp_path, range(200))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "count"),
    [("code", 2500), ("mat", 3000), ("sheets", 400), ("networks", 20), ("plans", 600)],
)
def test_at_length(target, count, tmp_path):
    if target in ("sheets", "networks"):
        pytest.importorskip("pypsa")
    run_confined(target, tmp_path, range(1000, 1000 + count))
