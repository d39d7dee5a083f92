import json
from itertools import pairwise

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

from vmshare_env import Scenario, read_positions, read_sessions

pytestmark = pytest.mark.filterwarnings("error")

MARCH = pd.Timestamp("2024-03-13")
TOWERS = pd.DataFrame({"tower": list("abcd"), "lat": [31.0, 31.01, 31.5, 31.51], "lon": [121.0, 121.01, 121.5, 121.51]})


def walks(days=5, users=6, seed=0):
    """Each user has a bid of their own, by which a test can follow them."""
    rng = np.random.default_rng(seed)
    rows = []
    for user in range(users):
        times = np.unique([0, *rng.integers(0, days * 1440, 12 * days), days * 1440])
        for start, end in pairwise(times):
            at = [MARCH + pd.Timedelta(minutes=minute) for minute in (start, end)]
            rows.append((f"secret{user}", rng.choice(list("abcd")), *at, 1 + user % 3, 1.0 + user))
    return pd.DataFrame(rows, columns=["user", "station", "start", "end", "vms", "bid"])


def table(demand, day=0, key=0):
    return demand.draw_tables(np.array([key], np.uint64), np.array([day]), demand.horizon).rows


def stays(demand, day=0):
    rows = table(demand, day)
    return sorted((int(row["start"]), int(row["end"]), demand.labels[row["station"]]) for row in rows)


def csv(tmp_path, text):
    (tmp_path / "s.csv").write_text(text)
    return tmp_path / "s.csv"


def data(demand):
    return {name: value for name, value in demand.to_json().items() if name not in ("labels", "centres")}


def test_each_step_holds_the_users_whom_the_file_has_there():
    frame = walks()
    demand = read_sessions(frame, minutes=30)
    assert [list(demand.days_of(split)) for split in ("train", "tune", "test")] == [[0, 1, 2], [3], [4]]
    assert demand.period == demand.horizon == 48
    for day in range(5):
        rows = table(demand, day)
        for step in range(48):
            now = MARCH + pd.Timedelta(days=day, minutes=30 * step)
            there = frame[(frame.start <= now) & (now < frame.end)]
            seen = rows[(rows["start"] <= step) & (step < rows["end"])]
            found = [(demand.labels[row["station"]], row["vms"], row["bid"]) for row in seen]
            assert sorted(found) == sorted(zip(there.station, there.vms, there.bid, strict=True))


SPELLINGS = {
    "duration": lambda f: f.assign(duration_min=(f.end - f.start).dt.total_seconds() / 60).drop(columns="end"),
    "timedelta": lambda f: f.assign(duration=f.end - f.start).drop(columns="end"),
    "american": lambda f: f.assign(**{c: f[c].dt.strftime("%m/%d/%Y %I:%M:%S %p") for c in ("start", "end")}),
    "offsets": lambda f: f.assign(**{c: f[c].dt.strftime("%Y-%m-%dT%H:%M:%S.000+05:30") for c in ("start", "end")}),
    "clocks": lambda f: f.assign(date=f.start.dt.date, start=f.start.dt.time, end=f.end.dt.time),
    "months": lambda f: f.assign(month=202403, date=f.start.dt.day, start=f.start.dt.time, end=f.end.dt.time),
    "epoch": lambda f: f.assign(**{c: (f[c] - pd.Timestamp(0)) // pd.Timedelta("1ms") for c in ("start", "end")}),
    "serial numbers": lambda f: f.assign(
        **{c: ((f[c] - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D")).round(6) for c in ("start", "end")}
    ),
    "shuffled and renamed": lambda f: f.sample(frac=1, random_state=0).assign(user=f.user.map(lambda u: -int(u[-1]))),
    "two files": lambda f: [f[:100], f[100:]],
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_demand(spelling):
    assert read_sessions(SPELLINGS[spelling](walks())).to_json() == read_sessions(walks()).to_json()


def test_a_time_zone_moves_midnight():
    frame = walks()
    in_utc = frame.assign(**{c: (frame[c] - pd.Timestamp(0)).dt.total_seconds() - 8 * 3600 for c in ("start", "end")})
    assert data(read_sessions(in_utc, timezone="Asia/Shanghai")) == data(read_sessions(frame))


@pytest.mark.parametrize("one_column", [False, True])
def test_the_shanghai_workbooks(tmp_path, one_column):
    frame = walks(days=3).merge(TOWERS, left_on="station", right_on="tower")
    book = pd.DataFrame({"month": 201406, "date": frame.start.dt.day, "start time": frame.start, "end time": frame.end})
    place = {"latitude": frame.lat, "longitude": frame.lon}
    if one_column:
        place = {"location(latitude/longitude)": frame.lat.astype(str) + "/" + frame.lon.astype(str)}
    book = book.assign(**place, **{"user id": frame.user})
    pd.concat([book, book[:2].drop(columns=list(place))]).to_excel(tmp_path / "june.xlsx", index=False)
    demand = read_sessions(tmp_path / "june.xlsx")
    assert demand.labels == ("31.0/121.0", "31.01/121.01", "31.5/121.5", "31.51/121.51")
    assert data(demand) == data(read_sessions(frame[["user", "station", "start", "end"]]))
    assert any("dropped 2 row(s) with a blank place" in note for note in demand.notes)
    assert np.allclose(list(demand.centres.values()), list(read_positions(TOWERS).values()))


@pytest.mark.parametrize(
    "header",
    [
        "started_at,ended_at,start_station_name,end_station_name",
        "tpep_pickup_datetime,tpep_dropoff_datetime,PULocationID,DOLocationID",
    ],
)
def test_a_trip_is_half_at_each_end(tmp_path, header):
    demand = read_sessions(csv(tmp_path, f"{header}\n2024-03-01 08:00,2024-03-01 08:20,A,B\n"))
    assert stays(demand) == [(0, 2, "A"), (2, 4, "B")]
    assert len(set(table(demand)["bid"])) == 1


def test_bare_positions_go_to_the_nearest_station(tmp_path):
    path = csv(
        tmp_path,
        "pickup_datetime,dropoff_datetime,pickup_longitude,pickup_latitude,dropoff_longitude,dropoff_latitude\n"
        "2024-03-01 08:00,2024-03-01 08:20,121.002,31.0001,121.6,31.6\n"
        "2024-03-01 08:00,2024-03-01 08:10,0,0,121.49,31.49\n",
    )
    assert stays(read_sessions(path, positions=TOWERS)) == [(0, 2, "a"), (1, 2, "c"), (2, 4, "d")]
    with pytest.raises(ValueError, match="both give latitude"):
        read_sessions(path, positions={"a": (31, 121), "b": (32, 122)})


def test_a_fix_holds_until_the_next_but_no_longer_than_the_gap(tmp_path):
    path = csv(tmp_path, "cab,time,tower\n1,08:00,A\n1,08:05,A\n1,08:10,B\n1,10:00,A\n")
    assert stays(read_sessions(path, gap=20)) == [(0, 2, "A"), (2, 6, "B"), (24, 25, "A")]


def test_the_later_of_overlapping_stays_counts_while_it_lasts(tmp_path):
    path = csv(tmp_path, "user,station,start,end\nu,A,8:00,9:00\nu,B,8:10,8:20\nu,C,8:50,9:30\nu,A,8:00,9:00\n")
    demand = read_sessions(path, minutes=10, user_column="user")
    assert stays(demand) == [(0, 1, "A"), (1, 2, "B"), (2, 5, "A"), (5, 9, "C")]
    assert any("3 row(s) overlap" in note for note in demand.notes)


@pytest.mark.parametrize("twin", ["ANN", "ann.", "\uff41nn"])
def test_users_who_differ_only_in_spelling_are_merged_or_kept_apart_by_an_option(tmp_path, twin):
    path = csv(tmp_path, f"user,station,start,end\nann,A,8:00,8:30\n{twin},B,8:30,9:00\n")
    with pytest.raises(ValueError, match=f"'ann' and '{twin}' in column 'user' .*spellings="):
        read_sessions(path)
    for spellings, users in ("merge", 1), ("keep", 2):
        demand = read_sessions(path, spellings=spellings)
        assert len(set(table(demand)["bid"])) == users
        assert "ann" not in " ".join(demand.notes).lower()


@pytest.mark.parametrize("twin", ["NORTH", "North.", "\uff2eorth"])
def test_stations_that_differ_only_in_spelling_need_an_option(tmp_path, twin):
    path = csv(tmp_path, f"user,station,start,end\nu,North,8:00,8:30\nu,{twin},8:30,9:00\n")
    with pytest.raises(ValueError, match=f"'North' and '{twin}' in column 'station'"):
        read_sessions(path, minutes=10)
    assert stays(read_sessions(path, minutes=10, spellings="keep")) == [(0, 3, "North"), (3, 6, twin)]


def test_incomplete_days_and_strays_are_dropped():
    frame = walks(days=6, users=12)
    frame = frame[frame.start.between(MARCH + pd.Timedelta("14h"), MARCH + pd.Timedelta("129h"))]
    stray = frame[:1].assign(start=pd.Timestamp("2009-01-01"), end=pd.Timestamp("2009-01-01 01:00"))
    demand = read_sessions(pd.concat([frame, stray]))
    assert demand.recorded_days == 4
    assert "2024-03-14 00:00" in demand.notes[2]


def test_held_out_days_shape_neither_zones_nor_defaults_nor_training():
    frame = walks().merge(TOWERS, left_on="station", right_on="tower").drop(columns=["station", "tower"])
    other = frame.copy()
    other.loc[other.start > MARCH + pd.Timedelta("73h"), "lat"] += 3
    first, second = (read_sessions(source, zones=2) for source in (frame, other))
    assert first.centres == second.centres
    assert first.default_settings() == second.default_settings()
    assert stays(first, 2) == stays(second, 2)
    towers = np.array(list(read_positions(TOWERS).values()))
    for centre in first.centres.values():
        assert (np.linalg.norm(towers - centre, axis=1) < 1.5).sum() == 2


def test_a_single_day_is_split_by_user():
    demand = read_sessions(walks(1, users=20))
    seen = []
    for split in "train", "tune", "test":
        assert len(demand.days_of(split)) == 1
        samples = [set(table(demand, day, key)["bid"]) for day in demand.days_of(split) for key in range(30)]
        assert {len(sample) for sample in samples} == {4}
        seen.append(set.union(*samples))
    assert [len(users) for users in seen] == [12, 4, 4]
    assert len(set.union(*seen)) == 20
    assert "share their hours" in demand.caveat


def test_a_window_is_a_slice_of_its_day_at_any_time():
    whole = table(read_sessions(walks(), minutes=60))
    demand = read_sessions(walks(), minutes=60, hours=20)

    def at(rows, step):
        return sorted(rows[(rows["start"] <= step) & (step < rows["end"])][["bid", "station"]].tolist())

    slices = [[at(whole, first + step) for step in range(21)] for first in range(5)]
    offsets = {slices.index([at(table(demand, 0, key), step) for step in range(21)]) for key in range(40)}
    assert offsets == set(range(5))
    assert demand.period is None


def test_drawn_users_keep_their_bid_and_a_batch_is_its_episodes():
    demand = read_sessions(walks().drop(columns=["vms", "bid"]), users=3, hours=6, bids=[2, 5])
    keys = np.arange(900, dtype=np.uint64)
    rows, bounds = demand.draw_tables(keys, np.arange(900) % 3, demand.horizon)
    episode = rows[bounds[7] : bounds[8]]
    assert episode.tolist() == table(demand, 1, 7).tolist()
    assert len(set(episode["bid"])) == 3
    for bid in set(episode["bid"]):
        own = episode[episode["bid"] == bid]
        assert 2 <= bid <= 5
        assert len(set(own["vms"])) == 1
        assert own["end"][:-1].tolist() == own["start"][1:].tolist()
    requested = np.bincount(rows["station"], rows["vms"] * (np.minimum(rows["end"], 72) - rows["start"])) / 72 / 900
    assert demand.usual_requests(72) == pytest.approx(requested, rel=0.1)


def test_json_rebuilds_the_episodes_and_holds_no_id():
    demand = read_sessions(walks(1, 20), positions=TOWERS, zones=3, hours=2)
    scenario = Scenario(demand=demand, positions=demand.centres)
    text = json.dumps(scenario.json_settings())
    assert "secret" not in text + str(demand.notes)
    envs = scenario.make(), gym.make("VMShare-v0", **json.loads(text)).unwrapped
    for env in envs:
        env.reset(seed=3)
    assert envs[0].episode().users.tolist() == envs[1].episode().users.tolist()
    with pytest.raises(ValueError, match="station"):
        Scenario(demand=demand.to_json() | {"labels": ["a", "b"]})
    with pytest.raises(ValueError, match="longer than a day"):
        scenario.replace(horizon=289)


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        ({}, {"zones": 2}, "needs positions="),
        ({}, {"zones": 5, "positions": TOWERS}, "more than the 4 place"),
        ({}, {"positions": TOWERS[:3]}, "no entry for 1 station"),
        ({}, {"users": 2}, "smallest split"),
        ({}, {"minutes": 7}, "divide a day"),
        ({}, {"hours": 0.01}, "whole number of steps"),
        ({"station": "a"}, {}, "one station"),
        ({"end": "soon"}, {}, "'soon' is not a date"),
        ({"end": "2020-01-01 00:00"}, {}, "before its start"),
        ({"vms": 1.5}, {}, "whole number"),
        ({"bid": None}, {}, "fill it"),
    ],
)
def test_bad_input_is_refused_by_name(change, options, cause):
    with pytest.raises(ValueError, match=cause) as error:
        read_sessions(walks(1).assign(**change), **options)
    assert "secret" not in str(error.value)
