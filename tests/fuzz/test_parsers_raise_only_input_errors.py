import pytest

from tests.fuzz.campaign import fuzz
from tests.fuzz.parsers import PARSERS

CASES = {"runs": 40}  # each that is read is a whole fit


@pytest.mark.parametrize("name", PARSERS)
def test_damaged_input_is_read_or_refused(name, tmp_path):
    ends, failures = fuzz(PARSERS[name], tmp_path, range(CASES.get(name, 300)))
    assert not failures, "\n".join(f"Case {case}: {report}" for case, report in failures)
    assert min(ends["read"], ends["refused"]) >= 5  # the damage is neither harmless nor always fatal


def test_another_error_is_reported_with_its_case(tmp_path):
    ends, ((case, report),) = fuzz(lambda folder: lambda rng: 1 / 0, tmp_path, [7, 8])
    assert (ends["failed"], case) == (2, 7)
    assert "ZeroDivisionError" in report
