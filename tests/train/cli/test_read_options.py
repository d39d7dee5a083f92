import pytest

from vmshare_train.cli.options import scenario_from


def test_coordinates_that_only_the_positions_have(tmp_path):
    rows = [f"{cab},{'ab'[cab % 2]},2024-03-01 08:00,2024-03-01 09:00" for cab in range(15)]
    (cabs := tmp_path / "cabs.csv").write_text("\n".join(["cab,tower,start,end", *rows]))
    (towers := tmp_path / "towers.csv").write_text("site,x,y\na,11.5,48.1\nb,11.5,48.2\n")

    def scenario(*read):
        return scenario_from("VMShare-v0", None, None, [towers], read, None, ["migration_cost=1"], [cabs])

    with pytest.raises(ValueError, match="latitude_column='y' and longitude_column='x'"):
        scenario()
    assert scenario("latitude_column=y", "longitude_column=x").costs.matrix()[0, 1] == pytest.approx(11.12, abs=0.01)
