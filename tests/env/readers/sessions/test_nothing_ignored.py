"""Each refusal's advice is followed, and must give the reading of the plainly written file."""

import ast
import re

import numpy as np
import pandas as pd
import pytest

from vmshare_env import read_sessions

pytestmark = pytest.mark.filterwarnings("error")

MAY = pd.Timestamp("2031-05-01")
YEARS = pd.Timedelta(days=800)
MINUTE = pd.Timedelta("1min")


def visits(days=3, users=4):
    rng = np.random.default_rng(0)
    rows = []
    for day in range(days):
        for user in range(users):
            now = MAY + (1440 * day + 480) * MINUTE
            for length in rng.integers(10, 40, 6):
                rows.append((f"u{user}", rng.choice(list("abc")), now, now + length * MINUTE))
                now += (length + 2) * MINUTE
    return pd.DataFrame(rows, columns=["user", "station", "start", "end"])


STAYS = visits()
FIXES = STAYS.drop(columns="end")
LENGTHS = (STAYS.end - STAYS.start) // MINUTE
COUNTS = STAYS.assign(start=(STAYS.start - MAY) // MINUTE, end=(STAYS.end - MAY) // MINUTE)
CLOCKS = STAYS.assign(start=STAYS.start.dt.time, end=STAYS.end.dt.time)
TRIPS = STAYS.assign(end_station=np.roll(STAYS.station, 1))
DEGREES = STAYS.drop(columns="station").assign(lat=STAYS.station.map({"a": 48.101, "b": 48.152, "c": 48.2}), lon=11.575)


def advised(source, **options):
    """The demand that is read with the first options that the refusal gives values for."""
    with pytest.raises(ValueError, match="_column=") as caught:
        read_sessions(source, **options)
    advice = str(caught.value).partition("or else")[0]
    fixes = {name: ast.literal_eval(value) for name, value in re.findall(r"(\w+_column)=('.*?'|\d+)", advice)}
    return read_sessions(source, **options, **fixes).to_json()


ODD_NAMES = {
    "later times": (FIXES.assign(bis=STAYS.end), STAYS, {}),
    "later clocks": (FIXES.assign(bis=STAYS.end.dt.time), STAYS, {}),
    "earlier times": (STAYS.rename(columns={"start": "von", "end": "time"}), STAYS, {}),
    "later counts": (COUNTS.rename(columns={"end": "bis"}), COUNTS, {"unit": "min"}),
    "lengths with a unit": (FIXES.assign(online_min=LENGTHS), STAYS, {}),
    "lengths by name": (FIXES.assign(rssi=-LENGTHS, session_length=LENGTHS), STAYS, {"unit": "min"}),
    "hours beside whole times": (
        STAYS.rename(columns={"start": "created", "end": "closed"}).assign(startTime=8, endTime=9),
        STAYS,
        {},
    ),
    "bids": (STAYS.assign(price=2.5), STAYS.assign(bid=2.5), {}),
    "requests": (STAYS.assign(cores=2), STAYS.assign(vms=2), {}),
    "lengths in words": (FIXES.assign(dauer=LENGTHS.map("{} min".format)), STAYS, {}),
    "ISO lengths": (FIXES.assign(dauer=LENGTHS.map("PT{}M".format)), STAYS, {}),
    "timedeltas": (FIXES.assign(dauer=STAYS.end - STAYS.start), STAYS, {}),
    "dates": (CLOCKS.assign(datum=STAYS.start.dt.date), STAYS, {}),
    "times of day": (
        FIXES.assign(date=STAYS.start.dt.date, uhr=STAYS.start.dt.time).drop(columns="start"),
        FIXES,
        {},
    ),
    "destinations": (TRIPS.rename(columns={"end_station": "nach"}), TRIPS, {}),
    "users of trips": (TRIPS.rename(columns={"user": "plate"}), TRIPS, {}),
    "a row counter": (STAYS.rename(columns={"user": "tag"}).assign(id=range(len(STAYS))), STAYS, {}),
    "degrees as x and y": (DEGREES.rename(columns={"lon": "x", "lat": "y"}), DEGREES, {}),
}


@pytest.mark.parametrize("case", ODD_NAMES)
def test_the_advice_on_a_column_leads_to_the_right_reading(case):
    odd, plain, options = ODD_NAMES[case]
    assert advised(odd, **options) == read_sessions(plain, **options).to_json()


@pytest.mark.parametrize(
    ("column", "option"),
    [
        ({"price": 2.5}, {"bids": (0, 1)}),
        ({"paid": "€3"}, {"bid_column": 0}),
        ({"cores": 2}, {"requests": (1, 3)}),
        ({"breite": DEGREES.lat, "laenge": DEGREES.lon}, {"latitude_column": 0}),
    ],
)
def test_an_option_confirms_that_a_column_is_not_wanted(column, option):
    with pytest.raises(ValueError, match=f"column '{next(iter(column))}' may hold"):
        read_sessions(STAYS.assign(**column))
    assert read_sessions(STAYS.assign(**column), **option).to_json() == read_sessions(STAYS).to_json()


def test_harmless_columns_need_no_option():
    rng = np.random.default_rng(1)
    extras = {
        "speed (km/h)": rng.uniform(0, 50, len(FIXES)),
        "heading": rng.integers(0, 360, len(FIXES)),
        "occupied": rng.integers(0, 2, len(FIXES)),
        "received": FIXES.start + pd.Timedelta("3s"),
        "epoch_utc": (FIXES.start - pd.Timestamp(0)) // pd.Timedelta("1s") - 7200,
        "datum": FIXES.start.dt.date,
        "uhr": FIXES.start.dt.time,
        "hour": FIXES.start.dt.hour,
        "row": range(len(FIXES)),
    }
    assert read_sessions(FIXES.assign(**extras)).to_json() == read_sessions(FIXES).to_json()
    rides = TRIPS.drop(columns="user")
    read_sessions(rides.assign(ride_id=range(len(rides)), member=rng.choice(["yes", "no"], len(rides))))


@pytest.mark.parametrize("plain", [STAYS, FIXES])
@pytest.mark.parametrize("path", ["{}.csv", "{}/log.csv"])
def test_a_file_or_folder_for_each_user(tmp_path, plain, path):
    for user, rows in plain.groupby("user"):
        (tmp_path / path.format(user)).parent.mkdir(exist_ok=True)
        rows.drop(columns="user").to_csv(tmp_path / path.format(user), index=False)
    assert advised(tmp_path) == read_sessions(plain).to_json()


def test_tracks_in_geolifes_layout(tmp_path):
    fixes = DEGREES.drop(columns="end")
    for (user, day), rows in fixes.groupby(["user", fixes.start.dt.day]):
        lines = [f"{row.lat},{row.lon},0,{row.start:%Y-%m-%d,%H:%M:%S}" for row in rows.itertuples()]
        (tmp_path / user).mkdir(exist_ok=True)
        (tmp_path / user / f"{day}.plt").write_text("\n".join(["Track", "0,2,255,Mine,0,0,2,1", "0", *lines]))
    columns = {"latitude_column": 1, "longitude_column": 2, "date_column": 4, "time_column": 5}
    assert read_sessions(tmp_path, user_column="<folder>", **columns).to_json() == read_sessions(fixes).to_json()


def test_x_and_y_by_number(tmp_path):
    plane = FIXES.drop(columns="station").assign(x=LENGTHS % 3 * 500, y=LENGTHS % 2 * 700)
    plane.to_csv(tmp_path / "log.csv", header=False, index=False)
    demand = read_sessions(tmp_path / "log.csv", user_column=1, time_column=2, x_column=3, y_column=4)
    assert demand.to_json() == read_sessions(plane).to_json()


@pytest.mark.parametrize(
    ("start", "end"),
    [("1970-01-01 00:00", "1970-01-01 00:20"), ("2031-05-03 12:00", "2031-07-20"), ("2040-01-01", "2040-01-02")],
)
def test_stragglers_add_no_day(start, end):
    stray = pd.DataFrame({"user": ["late"], "station": "a", "start": pd.Timestamp(start), "end": pd.Timestamp(end)})
    demand = read_sessions(pd.concat([visits(users=6), stray]))
    assert demand.recorded_days == 3
    assert "2031-05-01 00:00" in demand.notes[2]


SPARSE = FIXES.iloc[::3]
DENSE = FIXES[:24].assign(start=MAY + pd.to_timedelta(np.arange(24) % 6 * 10 + np.arange(24) // 6 * 3600, "s"))


@pytest.mark.parametrize(
    ("frame", "cause", "option"),
    [
        (COUNTS, "column 'start' gives no unit", {"unit": "min"}),
        (FIXES.assign(duration=LENGTHS), "column 'duration' gives no unit", {"unit": "min"}),
        (FIXES.assign(duration=LENGTHS.map("0:{}".format)), "column 'duration' gives no unit", {"unit": "h"}),
        (STAYS.assign(end=STAYS.end.where(LENGTHS > 35, STAYS.start)), "no length, like most", {"end_column": 0}),
        (SPARSE, "minutes apart", {"gap": 90}),
        (DENSE, "minutes apart", {"gap": 5}),
        (STAYS.assign(user="all"), "overlaps another of its user", {"user_column": 0}),
        (STAYS.assign(bid=LENGTHS), "not its user's first value", {"changes": "first"}),
    ],
)
def test_what_the_file_leaves_open_is_refused_until_an_option_settles_it(frame, cause, option):
    with pytest.raises(ValueError, match=f"{cause}.*{next(iter(option))}="):
        read_sessions(frame)
    assert read_sessions(frame, **option).stations > 1


@pytest.mark.parametrize(
    "options", [{"gap": 10}, {"unit": "min"}, {"timezone": "Asia/Tokyo"}, {"date_column": "datum"}]
)
def test_an_idle_option_changes_nothing(options):
    assert read_sessions(STAYS.assign(datum="2031-01-01"), **options).to_json() == read_sessions(STAYS).to_json()


def test_a_quiet_day_and_a_long_pause_are_ordinary():
    assert read_sessions(visits(5, 12).query("user == 'u0' or start.dt.day != 4")).recorded_days == 5
    later = STAYS.assign(start=STAYS.start + YEARS, end=STAYS.end + YEARS)
    assert read_sessions(pd.concat([STAYS, later])).recorded_days == 6


def test_points_are_positions_and_routes_are_refused():
    rows = DEGREES.drop(columns=["lat", "lon"])
    points = rows.assign(geom=[f"POINT({row.lon} {row.lat})" for row in DEGREES.itertuples()])
    for options in {}, {"station_column": "geom"}:
        assert read_sessions(points, **options).to_json() == read_sessions(DEGREES).to_json()
    with pytest.raises(ValueError, match="row 0, column 'station'.* is a geometry"):
        read_sessions(rows.assign(station=[f"[[{lat},8.6],[8.7,50.2]]" for lat in DEGREES.lat]))


@pytest.mark.parametrize(
    "options",
    [
        {"start_column": "start", "time_column": "end"},
        {"end_column": "end", "duration_column": "end"},
        {"latitude_column": "lat", "x_column": "lon"},
        {"latitude_column": "lon"},
        {"end_column": "start"},
        {"latitude_column": 0, "longitude_column": "lon"},
    ],
)
def test_options_that_conflict_are_refused(options):
    with pytest.raises(ValueError, match="both"):
        read_sessions(DEGREES, **options)
