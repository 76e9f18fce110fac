"""Files of distributions and of correlation functions, as spreadsheets and other programs save them."""

import numpy as np
import pytest

import hpccg
from hpccg.io.tables.series import read_series

from support.commands import save

pytestmark = pytest.mark.serial
X, Y = [0.0, 0.25, 0.5, 0.75, 1.0], [1500.5, 1200.25, 700.5, -30.5, 2.0]


def rows(form):
    return "".join(form.format(x=x, y=y, k=k + 1) + "\n" for k, (x, y) in enumerate(zip(X, Y, strict=True)))


def with_commas(text):
    return text.replace(".", ",")


@pytest.mark.parametrize(
    "text",
    [
        "vacf,time\n" + rows("{y},{x}"),
        ",time,vacf\n" + rows("{k},{x},{y}"),
        with_commas(rows('"{x}","{y}"')),
        with_commas(rows('"{x}" "{y}"')),
        rows("{x},\t{y}"),
        rows("{x}, {y},"),
        rows("{x} {y}").replace("0.0", "\N{FULLWIDTH DIGIT ZERO}\N{FULLWIDTH FULL STOP}\N{FULLWIDTH DIGIT ZERO}"),
    ],
)
def test_a_table_gives_the_same_numbers_in_any_layout(folder, text):
    np.testing.assert_array_equal(read_series(save(folder / "vacf", text))[:2], [X, Y])


@pytest.mark.parametrize(
    "text, message",
    [
        (rows("{x},{y}").replace("1500.5", "NaN"), "line 1: .*Fill in the number"),
        (rows("{x},{y}").replace("1500.5", ""), "line 1: .*Fill in the number"),
        (rows("{x}\t{y}").replace("1500.5", ""), "line 1: expected a time and a value"),
        (rows("{x},{y}").replace("0.25,", "#DIV/0!,"), "line 2: .*Fill in the number"),
        (rows('{x},"{y:,}"'), "line 1: .*no separator of thousands"),
        (with_commas(rows("{x};{y:_}")).replace("_", " "), "line 1: .*no separator of thousands"),
        (with_commas(rows("{x}\t{y:_}")).replace("_", "."), "line 1: .*no separator of thousands"),
        ("ca. " + rows("{x},{y}"), "The line 'ca. 0.0,1500.5' was taken for a title"),
        (",0,1\n" + rows("{k},{x},{y}"), "the first column only counts the rows"),
    ],
)
def test_a_damaged_table_is_refused_with_its_cause(folder, text, message):
    with pytest.raises(hpccg.InputError, match=f"vacf.*{message}"):
        read_series(save(folder / "vacf", text))


def test_a_distribution_may_begin_with_no_values_but_not_with_no_coordinate(folder):
    x, values = hpccg.read_distribution(save(folder / "rdf", rows("{x} {y} i").replace("1500.5", "-nan")))
    np.testing.assert_array_equal([x, values], [X[1:], Y[1:]])
    with pytest.raises(hpccg.InputError, match="line 1: .*Fill in the number"):
        hpccg.read_distribution(save(folder / "rdf", rows("{x} {y}").replace("0.0", "nan")))


def test_a_first_row_that_was_taken_for_a_title_is_named(folder, messages):
    hpccg.read_distribution(save(folder / "rdf", "RDF at 300.0 K\n" + rows("{x} {y}")))
    assert not messages()
    hpccg.read_distribution(save(folder / "rdf", "ca. " + rows("{x} {y}")))
    assert "'ca. 0.0 1500.5' was taken for a title" in messages()


def test_the_rdf_of_fix_ave_time_is_not_taken_by_its_row_numbers(folder):
    with pytest.raises(hpccg.InputError, match="line 3: the coordinate must increase"):
        hpccg.read_distribution(save(folder / "rdf", "# Row c_1[1] c_1[2]\n1000 5\n" + rows("{k} {x} {y}")))
    with pytest.raises(hpccg.InputError, match="only counts the rows"):
        hpccg.read_distribution(save(folder / "rdf", rows("{k} {x} {y}")))


@pytest.mark.parametrize(
    "title, right, wrong", [('@ xaxis label "r (nm)"', "nm", "angstrom"), ("theta [rad],p", "radian", "degree")]
)
def test_a_distribution_is_not_read_against_the_unit_that_it_states(folder, title, right, wrong):
    path = save(folder / "target", f"{title}\n" + rows("{x} {y}"))
    assert hpccg.read_distribution(path, right)[0][-1] == pytest.approx(10 if right == "nm" else 180 / np.pi)
    with pytest.raises(hpccg.InputError, match=f'unit "{right}", but it is read with "{wrong}"'):
        hpccg.read_distribution(path, wrong)
