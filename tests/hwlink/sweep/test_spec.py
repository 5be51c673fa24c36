import codecs
from pathlib import Path

import pytest

from hwlink.cli import main
from hwlink.sweep.spec import load_spec

SKETCH = 'task = "sketch"\n'


def test_points_are_in_the_files_order_with_the_seed_first_to_change(write_spec):
    spec = load_spec(write_spec())
    found = [tuple(spec.values_at(n).values())[-3:] for n in range(len(spec))]
    assert found == [(r, s, seed) for r in (0.05, 0.2) for s in (15, 63) for seed in (0, 1)]
    point = spec.point(5)
    assert (point.profile.read_noise, point.seed) == (0.2, 1)
    assert point.options == {"size": 12, "slots": 15}


def test_the_example_is_valid():
    assert len(load_spec(Path(__file__).parents[3] / "examples" / "sweep.toml")) == 80


def test_a_file_as_people_save_it_is_the_same_sweep(write_spec, small):
    clean = load_spec(write_spec()).identity
    for saved in (
        codecs.BOM_UTF8 + small.replace("\n", "\r\n").encode(),
        small.encode("utf-16"),
        ("# café\n" + small).encode("cp1252"),
        small.replace("seeds = 2", "") + "seeds = [0, 1]",
        small + '[plot]\nx = "slots"',
    ):
        assert load_spec(write_spec(saved)).identity == clean


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "names no task"),
        ("task = ", "not valid TOML"),
        ('task = "skecth"', "did you mean 'sketch'"),
        ("task = [1]", "no task [1]"),
        (SKETCH + "format_version = 2", "upgrade"),
        (SKETCH + "seds = 2", "did you mean 'seeds'"),
        (SKETCH + "slots = [15]", "belongs under"),
        (SKETCH + "grid = 3", "must be a table"),
        (SKETCH + "seeds = 0", "seeds"),
        (SKETCH + "seeds = [1, -1]", "a seed"),
        (SKETCH + "seeds = 10_000_000_000_000", "to 1000000"),
        (SKETCH + "seeds = 2\n[grid]\nseed = [1]", "given twice"),
        (SKETCH + "seeds = 600_000\n[grid]\nslots = [15, 63]", "over the limit"),
        (SKETCH + "[settings]\nseeds = 2", "move it above"),
        (SKETCH + "[grid]\nasymetry = [0]", "did you mean 'asymmetry'"),
        (SKETCH + "[grid]\nasymmetry = [0, 7]", "asymmetry must be"),
        (SKETCH + "[grid]\nasymmetry = [0, nan]", "asymmetry must be"),
        (SKETCH + "[grid]\nasymmetry = 0.1", "must be a list"),
        (SKETCH + "[grid]\nasymmetry = []", "must be a list"),
        (SKETCH + "[grid]\nasymmetry = [0, 0.0]", "twice"),
        (SKETCH + "[grid]\nadc_bits = [9, 16]\nadc_range = [20, 1]", "finer than"),
        (SKETCH + "[grid]\nslots = [63, 64]", "slots must be"),
        (SKETCH + "[grid]\nrepeats = [1, 2]\ntolerance = [0.1]", "not both"),
        (SKETCH + '[grid]\nprofile = ["ideal", "wron"]', "no profile"),
        (SKETCH + '[settings]\nprofile = ["ideal"]', "under [grid]"),
        (SKETCH + "[settings]\nslots = 15\n[grid]\nslots = [63]", "both"),
        (SKETCH + "[settings]\nsize = 1_000_000_000", "size must be"),
        (SKETCH + "[data]\nrows = 1_000_000_000_000", "rows must be"),
        (SKETCH + "[data]\ncolums = 3", "did you mean 'columns'"),
        (SKETCH + '[data]\nfile = "absent.csv"', "absent.csv"),
        (SKETCH + "[data]\nfile = 3", "cannot be 3"),
        (SKETCH + '[data]\nfile = "a.csv"\nignore = [1.5]', "cannot be [1.5]"),
        (SKETCH + '[plot]\nmetric = "accuracy"', "no metric"),
        (SKETCH + '[plot]\nx = "slots"', "not a key of [grid]"),
        ('task = "paper"\n[data]\nrows = 5', "its own data"),
        ('task = "paper"\n[grid]\npaper_recipe = ["no"]', "true or false"),
        ('task = "lstsq"\n[grid]\nsize = [100, 20]', "above the 20 features"),
        ('task = "pca"\n[grid]\nk = [2, 500]', "too large"),
        ('task = "pca"\n[grid]\nslots = [15]', "for pca"),
    ],
)
def test_a_mistake_costs_one_line_and_no_work(text, cause, write_spec, tmp_path, capsys):
    assert main(["sweep", str(write_spec(text))]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line and "spec.toml" in line
    assert [each.name for each in tmp_path.iterdir()] == ["specs"]
