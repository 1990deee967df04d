"""Every way of saving a table gives the same numbers, or a message with the cause."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_allclose, assert_array_equal

from mne_kron3.fmri import read_confounds, write_regressors

MOTION = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        path = tmp_path / "confounds.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_confounds(path, **options)

    return write_and_read


@pytest.mark.parametrize(
    "name", ["afni_dfile.r01.1D", "fsl_bold_mc.par", "rp_fileTMaze.txt"]
)
def test_real_motion_files(data_dir, name):
    path = data_dir / "fmri" / "confounds" / name
    assert_array_equal(read_confounds(path), np.loadtxt(path))


def test_real_fmriprep_file(data_dir):
    path = data_dir / "fmri" / "confounds" / "test-v21_desc-confounds_timeseries.tsv"
    truth = pd.read_csv(path, sep="\t")
    table = read_confounds(path)
    unsteady = [f"non_steady_state_outlier0{n}" for n in range(3)]
    assert list(table) == ["csf", "white_matter", "cosine00", *unsteady, *MOTION]
    assert_allclose(table, truth[list(table)])
    assert_allclose(read_confounds(path, columns="*"), truth.fillna(truth.mean()))
    table = read_confounds(path, columns=["rmsd", "rot_?"])
    assert list(table) == ["rmsd", *MOTION[3:]]


def test_fmriprep_columns(read):
    kept = ["csf", "white_matter", "cosine00", "non_steady_state_outlier00", *MOTION]
    extra = "global_signal std_dvars framewise_displacement a_comp_cor_00 csf_power2"
    names = [*extra.split(), *kept, "motion_outlier00", "my_own"]
    truth = pd.DataFrame(np.random.default_rng(0).random((4, len(names))), None, names)
    truth.loc[0, "std_dvars"] = np.nan
    text = truth.to_csv(sep="\t", index=False, na_rep="n/a")
    assert read(text).equals(truth[[*kept, "my_own"]])
    assert_allclose(read(text, columns="*"), truth.fillna(truth.mean()))
    assert list(read(text, columns=["csf", "rot_?"])) == ["csf", *MOTION[3:]]


@settings(max_examples=60)
@given(
    values=arrays(
        float,
        array_shapes(min_dims=2, max_dims=2, min_side=2),
        elements=st.floats(-9, 9),
    ),
    form=st.sampled_from(["\t.", "\t,", ";.", ";,", ",.", " .", " ,", "|."]),
    digits=st.sampled_from([".6f", ".5E"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    above=st.sampled_from([[], ["# a comment, 1 2"], ["Motion", ""]]),
    quote=st.sampled_from(["", '"']),
    named=st.booleans(),
)
def test_saved_forms(
    tmp_path_factory, values, form, digits, encoding, newline, above, quote, named
):
    separator, mark = form
    names = [f"größe_{n}" for n in range(values.shape[1])]
    rows = [[format(x, digits).replace(".", mark) for x in row] for row in values]
    rows = [names, *rows] if named else rows
    lines = [separator.join(quote + cell + quote for cell in row) for row in rows]
    path = tmp_path_factory.getbasetemp() / "form.txt"
    path.write_bytes(newline.join([*above, *lines, ""]).encode(encoding))
    table = read_confounds(path)
    assert_allclose(table, values, atol=1e-5)
    assert (list(table) == names) == named


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("heart rate\n61,5\n70,25\n", {"heart rate": [61.5, 70.25]}),
        ("a,b\n0,1\n1,0\n", {"a": [0, 1], "b": [1, 0]}),
        ("0,051\n0,2\n", {"confound_1": [0.051, 0.2]}),
        ("fd\nn/a\n1\n3\n", {"fd": [2, 1, 3]}),
        ('fd\n""\n1\n3\n', {"fd": [2, 1, 3]}),
        ('Run\n""\nfd\n1\n3\n', {"fd": [1, 3]}),
        ("Run 1.2\n\nfd\n1\n3\n", {"fd": [1, 3]}),
        ("a;b\n-0.152;2\n3;4,5\n", {"a": [-0.152, 3], "b": [2, 4.5]}),
        (
            "/NumWaves\t2\n/NumPoints\t2\n\n/Matrix\n1.5\t2\t\n3\t4\t\n",
            {"confound_1": [1.5, 3], "confound_2": [2, 4]},
        ),
        (",a,b\n0,1.5,2\n1,3,4\n", {"a": [1.5, 3], "b": [2, 4]}),
        ("0,1\n1.5,2.5\n3.5,4.5\n", {"0": [1.5, 3.5], "1": [2.5, 4.5]}),
        ("Run 1;;\n;;\na;b;\n1;−2,5;\n;;\n3;4;\n", {"a": [1, 3], "b": [-2.5, 4]}),
        ("a;b\nmm;[rad]\n1,5;2.5e-1\n", {"a": [1.5], "b": [0.25]}),
        (
            "2,07;-0,09".encode("utf-16-le"),
            {"confound_1": [2.07], "confound_2": [-0.09]},
        ),
        ("```\na,b\n1,2\n```\n", {"a": [1], "b": [2]}),
        ("sep=,\na, b\n1, 2\n3, 4", {"a": [1, 3], "b": [2, 4]}),
        ("a b\n1\t 2\n3  4\n5\t6\n", {"a": [1, 3, 5], "b": [2, 4, 6]}),
    ],
)
def test_odd_but_clear_files(read, text, expected):
    assert read(text).to_dict("list") == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows of numbers"),
        ("a,b\n", "no rows of numbers"),
        ("1,5\n2,5\n", "decimal comma, or two"),
        ("a;b\n1,234;2\n5,678;3\n", "line 2 .* decimals or thousands"),
        ("a;b\n1.500;2\n3;4,5\n", "line 2 has '1.500', .* decimals or thousands"),
        ("a;b\n1.5;2,25\n3;4,500\n", "line 3 has '4,500', .* decimals or thousands"),
        ("1 200,5\t3\n1 300,5\t4\n", "line 1 has '1 200,5' .* thousands"),
        ("fd\ninf\n1.5\n2.5\n", "line 2 has 'inf'"),
        ("fd\n#DIV/0!\n1.5\n2.5\n", "line 2 has '#DIV/0!'"),
        ("fd\nabout 0.5\n1.5\n2.5\n", "line 2 .* a name or a damaged number"),
        ("a\tb\n1\t2\n1,234.5\t2\n", "line 3 has '1,234.5' in column 'a'"),
        ("1 2 3\n1 2\n1 2 3\n", "line 2 has 2 cells, but the table has 3"),
        ("1 x 3\n1 2 3\n1 2 3\n", "line 1 has 'x'"),
        ("1.5 x\n1 2\n1 2\n", "line 1 is neither"),
        ("a,b,c\n1,2,3,4\n1,2,3,4\n", "line 1 is neither"),
        ("a,b\n1,2\n3,1e999\n", "line 3 .* not a finite number"),
        ("a,b\n1,2\n#DIV/0!,4\n", "line 3 has '#DIV/0!'"),
        ("a,a\n1.5,2\n", "line 1 names two columns 'a'"),
        (b"PK\x03\x04", "Save the table as CSV"),
        (bytes(range(256)), "not text"),
    ],
)
def test_unclear_files(read, content, message):
    with pytest.raises(ValueError, match=f"confounds.txt: .*{message}"):
        read(content)


def test_columns(read):
    text = "subject,task,fd [mm]\nS1,rest,0.5\nS1,rest,0.25\n"
    assert read(text, columns="fd [mm]").to_dict("list") == {"fd [mm]": [0.5, 0.25]}
    with pytest.warns(RuntimeWarning, match="Leaving out subject, task"):
        assert list(read(text)) == ["fd [mm]"]
    with pytest.raises(ValueError, match="line 2 has 'S1' .* columns="):
        read(text, columns="*")
    with pytest.raises(ValueError, match="no column matches 'x'. It has subject, task"):
        read(text, columns=["x"])


def test_warnings(read):
    with pytest.warns(RuntimeWarning, match="line 3 in column 'b'"):
        assert_array_equal(read("a,b\n1,2\n3,\n5,4\n")["b"], [2, 3, 4])
    with pytest.warns(RuntimeWarning, match="Leaving out b"):
        assert list(read("a\tb\n1\tn/a\n3\tn/a\n")) == ["a"]
    with pytest.warns(RuntimeWarning, match="empty lines .* line 3.* write n/a"):
        assert_array_equal(read("a\n1\n\n3\n")["a"], [1, 3])
    with pytest.warns(RuntimeWarning, match="Windows-1252"):
        assert list(read("x;rot °\n1;2\n".encode("cp1252"))) == ["x", "rot °"]


def test_size_limit(tmp_path):
    with (tmp_path / "big.tsv").open("wb") as file:
        file.truncate(64 * 2**20 + 1)
    with pytest.raises(ValueError, match="limit of 64 MiB"):
        read_confounds(tmp_path / "big.tsv")


def test_write_regressors(tmp_path):
    path = tmp_path / "eeg.tsv"
    table = pd.DataFrame({"Δ": np.sqrt([1, 2, 3]), "alpha power": [1e-11, 2e-12, 3e-9]})
    write_regressors(path, dict(table))
    assert_allclose(pd.read_csv(path, sep="\t")[list(table)], table)
    assert read_confounds(path).equals(table)
    with pytest.raises(FileExistsError):
        write_regressors(path, table)
    write_regressors(path, table, header=False, overwrite=True)

    for bad, message in [
        ({"a": [1, 2], "b": [1]}, "a has 2, b has 1"),
        ({"a": [1, np.nan]}, "finite"),
        ({"=A1": [1]}, "starts with a letter"),
        ({"a\tb": [1]}, "one line of text"),
    ]:
        with pytest.raises(ValueError, match=message):
            write_regressors(path, bad, overwrite=True)
    with pytest.raises(TypeError, match="series by name"):
        write_regressors(path, np.ones(3), overwrite=True)
    assert_array_equal(np.loadtxt(path), table)
