"""A plugin that fails a run of the whole suite if some check of the product never found a fault."""

from pathlib import Path

import pytest

from bids_hmri.core.errors import BadDataError, help_on
from bids_hmri.core.findings import Check
from bids_hmri.execution.reporting import checks_in

TESTS = Path(__file__).parent.resolve()
NARROWING = ("keyword", "markexpr", "deselect", "ignore_glob", "lf", "stepwise", "collectonly", "setuponly")


def name_of(check):
    return f"{check.judge.__module__}.{check.judge.__name__} ({check.code})"


def runs_whole_suite(config):
    """The comparisons with earlier releases may be left out."""

    def paths(words):
        return {(config.invocation_params.dir / word).resolve() for word in words or ()}

    return (
        any(TESTS.is_relative_to(path) for path in paths(config.args))
        and paths(config.getoption("ignore")) <= {TESTS / "releases"}
        and not any(config.getoption(name, None) for name in NARROWING)
    )


class TriggeredChecks:
    """Sees the process of each test, but not the processes that the test or the program starts."""

    def __init__(self):
        self.recent, self.triggered, self.missing = set(), set(), []

    @pytest.hookimpl(wrapper=True)
    def pytest_runtestloop(self):
        call = Check.__call__

        def recording(check, *arguments, **options):
            try:
                findings = call(check, *arguments, **options)
            except BadDataError as error:
                if help_on(check.code) in str(error):  # and not a file that the check failed to read
                    self.recent.add(name_of(check))
                raise
            if findings:
                self.recent.add(name_of(check))
            return findings

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Check, "__call__", recording)
            return (yield)

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_makereport(self, item):
        """A report is what reaches the main process from a worker. Not everyone has the public data."""
        report = yield
        report.checks = [] if "public_data" in item.fixturenames else sorted(self.recent)
        self.recent.clear()
        return report

    def pytest_runtest_logreport(self, report):
        self.triggered.update(getattr(report, "checks", ()))  # a crashed worker's report has none

    def pytest_sessionfinish(self, session, exitstatus):
        is_worker = hasattr(session.config, "workerinput")
        if exitstatus == pytest.ExitCode.OK and not is_worker and runs_whole_suite(session.config):
            self.missing = sorted({name_of(check) for check in checks_in("bids_hmri")} - self.triggered)
            if self.missing:
                session.exitstatus = pytest.ExitCode.TESTS_FAILED

    def pytest_terminal_summary(self, terminalreporter):
        if self.missing:
            terminalreporter.section("FAILED: no test triggered these checks", red=True, bold=True)
            terminalreporter.line("\n".join(self.missing))
