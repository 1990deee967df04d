"""The cohort's page."""

from hypothesis import given
from hypothesis import strategies as st

from mne_kron3._report.overview import outliers, overview_page


def test_outliers_are_far_from_their_own_group():
    noises = [10, 11, 9, 12, 40, 100, 110, 3]
    odd = outliers([{"noise": x} for x in noises], list("aaaaabbb"))
    assert odd == [{}] * 4 + [{"noise": 11}, {}, {}, {"noise": 100}]


def test_a_wide_spread_hides_no_gross_outlier():
    odd = outliers([{"noise": x} for x in (4.6, 4.7, 17, 18, 180)], [""] * 5)
    assert odd == [{}] * 4 + [{"noise": 17}]


@given(st.lists(st.floats(1, 1.9), max_size=12))
def test_a_small_difference_is_none(values):
    assert not any(outliers([{"noise": x} for x in values], [""] * len(values)))


def test_links_failures_and_outliers_come_first():
    rows = [
        {"name": name, "status": "done", "trials": count, "message": ""}
        for name, count in (("a #1", 100), ("sub-2/b", 98), ("c", 20))
    ]
    rows.append({"name": "<d>", "status": "failed", "message": "<b>no</b>"})
    opening = overview_page(rows).partition("<table>")[0]
    assert "3 done, 1 failed" in opening
    assert '"c-report.html">c</a> is an outlier: Trials is 20, against a' in opening
    assert "&lt;d&gt; failed: &lt;b&gt;no" in opening
    for link in ("a%20%231-report.html", "sub-2/b-report.html"):
        assert link in overview_page(rows)
        assert link not in opening
