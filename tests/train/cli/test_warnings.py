from vmshare_train.cli.options import scenario_from


def test_a_doubt_is_shown_once_as_a_plain_line(tmp_path, capsys):
    path = tmp_path / "load.csv"
    path.write_text("time,A,B\n" + "".join(f"{hour},1.5,2.5\n" for hour in range(24)))
    scenario_from("VMShare-v0", None, [path], None, None, None, None)
    out, err = capsys.readouterr()
    (line,) = err.splitlines()
    assert line.startswith("warning: load.csv: column 'time' has no unit")
    assert "no unit" not in out
    scenario_from("VMShare-v0", None, [path], None, ["minutes=60"], None, None)
    assert capsys.readouterr().err == ""
