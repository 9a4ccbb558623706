"""A pytest plugin for an install without the extras: skips a test that fails for want of one."""

import re

import pytest

_MISSING = re.compile(
    r"^E .*(No module named '(pypsa|xarray|moreau|casadi)'|pip install \"\.\[\w+)",
    re.MULTILINE,
)


def _excused(report):
    if report.failed and (missing := _MISSING.search(report.longreprtext)):
        report.outcome, report.longrepr = "skipped", (report.fspath, 0, missing[1])
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _excused((yield))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _excused((yield))
