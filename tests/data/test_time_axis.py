"""The time axis gives one answer, however its labels are held."""

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_array_equal

import tucker_manifold as tm
from tucker_manifold.data.labelled import Labels, unlabel
from tucker_manifold.data.time.axis import TimeAxis
from tucker_manifold.data.time.spellings import parse_periods
from tucker_manifold.data.time.units import numbered_week
from tucker_manifold.model.priors.structure import resolve


def axis_of(**labels):
    return TimeAxis.of(Labels(labels))


def test_dates_give_the_spacing_and_the_calendar():
    days = np.array(["2024-01-05", "2024-01-01", "2024-01-02"], "M8[ns]")
    assert axis_of(t=days).positions.tolist() == [4, 0, 1]
    months = np.arange("2020-01", "2024-01", dtype="M8[M]")
    for labels in (months, months.astype("M8[D]"), months + 1 - np.timedelta64(1, "D")):
        assert axis_of(t=labels).positions.tolist() == list(range(48))
        assert axis_of(t=labels).periods == [12]
    assert axis_of(t=np.arange("2024-01-01", "2024-02-01", dtype="M8[h]")).periods == [24, 168]


DAYS = pd.date_range("2023-03-01", periods=300)
KEPT = np.delete(np.arange(300), [5, 6, 7, 100, 241])


@pytest.mark.parametrize("form", ["zoned", "period", "date", "text"])
@pytest.mark.parametrize("holder", ["labelled", "xarray"])
def test_every_kind_of_date_keeps_its_gaps_and_its_week(form, holder):
    forms = {
        "zoned": DAYS.tz_localize("Europe/Paris"),
        "period": DAYS.to_period("D"),
        "date": DAYS.date,
        "text": DAYS.strftime("%Y-%m-%d"),
    }
    labels = Labels({"t": forms[form][KEPT]})
    if holder == "xarray":
        labels = unlabel(xarray.DataArray(KEPT, {"t": forms[form][KEPT]}))[1]
    axis = TimeAxis.of(labels)
    assert_array_equal(axis.positions, KEPT)
    assert axis.periods == [7]
    assert str(axis.future(2)[1][1]).startswith("2023-12-27")
    assert resolve(None, labels, dates=True)[0][0].positions == tuple(KEPT)


@pytest.mark.parametrize(("calendar", "year"), [("noleap", 365), ("360_day", 360)])
def test_model_calendars_have_their_own_year(calendar, year):
    steps = np.delete(np.arange(800), [70, 71])
    axis = axis_of(t=cftime.num2date(steps, "days since 2000-01-01", calendar))
    assert_array_equal(axis.positions, steps)
    assert axis.periods == [year]
    assert axis.future(1)[1][0] == cftime.num2date(800, "days since 2000-01-01", calendar)


def test_week_labels_keep_their_gaps():
    weeks = [f"{year}-W{week:02}" for year in (2018, 2019) for week in range(1, 53) if week != 9]
    axis = axis_of(t=weeks)
    assert axis.positions[-1] == 103 and axis.periods == [pytest.approx(52.18, abs=0.01)]


def test_a_year_and_a_month_are_one_time_for_every_function():
    labels = Labels({"shop": [1, 2], "Year": np.arange(2000, 2010), "Month": np.arange(1, 13)})
    axis = TimeAxis.of(labels)
    assert (axis.modes, axis.periods, str(axis.future(1)[1][0])) == (
        ("Year", "Month"),
        [12],
        "2010-01",
    )
    assert list(resolve(None, labels, dates=True)) == [1]
    assert (axis.locate(2003), axis.locate(2003, last=True), axis.locate("2003-02")) == (36, 47, 37)
    with pytest.raises(ValueError, match="runs from 2000 to 2009"):
        axis.locate("2011-01-01")


def test_a_cf_coordinate_is_time_by_its_attributes():
    steps = xarray.Variable("s", [0.0, 0.5, 1.0, 2.0], {"axis": "T"})
    axis = TimeAxis.of(unlabel(xarray.DataArray(np.ones((2, 4)), {"s": steps}, ("x", "s")))[1])
    assert axis.modes == ("s",) and axis.positions.tolist() == [0, 1, 2, 4]


def test_the_future_passes_over_closed_days_and_keeps_month_ends():
    open_days = pd.bdate_range("2024-01-01", periods=58)
    assert_array_equal(axis_of(t=open_days[:50]).future(8)[1], open_days[50:])
    ends = pd.date_range("2023-01-31", periods=15, freq="ME")
    assert_array_equal(axis_of(t=ends[:11]).future(4)[1], ends[11:])


def test_weeks_agree_with_pandas_and_the_epidemiological_calendar():
    mondays = pd.date_range("1990-01-01", "2040-01-01", freq="W-MON")
    year, week, _ = mondays.isocalendar().to_numpy(int).T
    assert_array_equal(numbered_week((year - 1970).astype("M8[Y]"), week), mondays)
    labels, seen = Labels({"year": [2014, 2015], "week": np.arange(1, 54)}), np.ones((2, 53), bool)
    seen[1, 52] = False  # In the United States 2014 had a week 53, and 2015 had none.
    assert str(TimeAxis.of(labels, seen=seen).moments[52]) == "2014-12-28"
    assert np.isnat(TimeAxis.of(labels).moments[52])


def test_the_reporting_periods_of_sdmx():
    starts = {"2020-A1": "2020-01", "2020-S2": "2020-07", "2020-T3": "2020-09"}
    starts |= {"2020-Q4": "2020-10", "2020-M02": "2020-02", "2020-D060": "2020-02-29"}
    assert {text: str(parse_periods([text])[0]) for text in starts} == starts


def test_fiscal_quarters_are_labelled_by_their_first_days():
    quarters = pd.period_range("2020-01", periods=3, freq="Q-MAR")
    frame = pd.DataFrame({"q": quarters, "shop": "a", "value": [1, 2, 3]})
    for modes in (["q", "shop"], ["q:quarter", "shop"]):
        labels = tm.from_frame(frame, modes=modes, value="value").labels[0]
        assert labels.astype("M8[M]").astype(str).tolist() == ["2020-01", "2020-04", "2020-07"]


@pytest.mark.parametrize("step", ["BME", "BMS", "QE"])
def test_months_with_no_fixed_day_go_on(step):
    days = pd.date_range("2022-01-01", periods=30, freq=step)
    assert_array_equal(axis_of(t=days[:22]).future(8)[1], days[22:])


def test_fiscal_years_are_years():
    assert axis_of(fiscal_year=[2015, 2016], month=np.arange(1, 13)).modes == (
        "fiscal_year",
        "month",
    )
    for years in (np.arange(2001, 2012), np.arange(1995, 2020)):
        frame = pd.DataFrame(
            {"t": [f"{y}/{(y + 1) % 100:02}" for y in years], "a": "x", "value": 1}
        )
        assert_array_equal(tm.from_frame(frame).labels["t"].astype(int) + 1970, years)
