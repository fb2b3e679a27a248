"""Rules for every test: no skip under CI, and no warning logged that the test did not expect."""

import logging
import os
import re
import signal

import pytest

pytest_plugins = ["tests.demo.harness"]

# A shell's background job ignores SIGINT, and so would the commands that tests interrupt.
if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)


class LoggedWarnings(logging.Handler):
    def __init__(self):
        super().__init__(logging.WARNING)
        self.lines = []
        self.allowed = []
        self.required = []

    def emit(self, record):
        self.lines.append(f"{record.levelname} {record.name}: {self.format(record)}")

    def expect(self, pattern, required=True):
        self.allowed.append(pattern)
        if required:
            self.required.append(pattern)

    def judge(self, is_complete):
        """Call after the test's body, and again after its fixtures have ended."""
        lines, self.lines = self.lines, []
        faults = [
            f"logged, and not expected: {line}"
            for line in lines
            if not any(re.search(pattern, line) for pattern in self.allowed)
        ]
        self.required = [p for p in self.required if not any(re.search(p, x) for x in lines)]
        if is_complete:
            faults += [f"expected, and never logged: {pattern}" for pattern in self.required]
        if faults:
            pytest.fail("\n".join(faults[:20]), pytrace=False)


_WARNINGS = pytest.StashKey[LoggedWarnings]()


@pytest.fixture
def expect_warning(request):
    """`expect_warning(regex)` requires such a warning; with `required=False` it only allows it."""
    return request.node.stash[_WARNINGS].expect


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    warnings = item.stash[_WARNINGS] = LoggedWarnings()
    logging.getLogger().addHandler(warnings)
    try:
        return (yield)
    finally:
        logging.getLogger().removeHandler(warnings)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    warnings = item.stash[_WARNINGS]
    try:
        result = yield
    except BaseException:
        warnings.expect("", required=False)  # the test has its verdict already
        raise
    warnings.judge(is_complete=True)
    return result


@pytest.hookimpl(wrapper=True)
def pytest_runtest_teardown(item):
    result = yield
    item.stash[_WARNINGS].judge(is_complete=False)
    return result


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _without_skipping((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _without_skipping((yield))


def _without_skipping(report):
    if report.skipped and os.environ.get("CI") and not hasattr(report, "wasxfail"):
        report.outcome = "failed"
        report.longrepr = f"under CI a skip fails. {report.longrepr[-1]}"
    return report
