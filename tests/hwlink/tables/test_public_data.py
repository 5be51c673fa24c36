"""The public tables read with no flags."""

import pytest

from hwlink.tables import LAST, read_table, read_text_columns


@pytest.mark.parametrize(
    ("name", "shape", "target", "first_row"),
    [
        ("Folds5x2_pp.xlsx", (9568, 4), "PE", [14.96, 41.76]),
        ("Longley.dat", (16, 6), "x6", [60323, 83]),
        ("data_banknote_authentication.txt", (1372, 4), "column 5", [3.6216, 8.6661]),
        ("housing.csv", (20640 - 207, 8), "median_house_value", [-122.23, 37.88]),
        ("penguins.csv", (342, 4), "year", [39.1, 18.7]),
        ("wdbc.data", (569, 30), "column 32", [842302, 17.99]),
        ("winequality-red.csv", (1599, 11), "quality", [7.4, 0.7]),
    ],
)
def test_table(data_dir, name, shape, target, first_row):
    table = read_table(data_dir / name, target=LAST)
    assert (table.values.shape, table.target_names) == (shape, (target,))
    assert table.values[0, :2].tolist() == first_row


def test_label_file(data_dir):
    populations = read_text_columns(data_dir / "hapmap3_populations.tsv")["population"]
    assert (len(populations), len(set(populations))) == (957, 11)
