"""A run gives the same maps however its volumes were stored or joined."""

import nibabel as nib
import numpy as np
import pytest
from nilearn.image import concat_imgs, iter_img
from numpy.testing import assert_allclose, assert_array_equal

from mne_kron3.fmri import fit_glm

RNG = np.random.default_rng(0)
REGRESSOR = RNG.standard_normal(24)
BOLD = nib.Nifti1Image(100 + RNG.standard_normal((4, 3, 2, 24)), np.diag([3, 3, 4, 1]))
BOLD.header.set_zooms((3, 3, 4, 2.5))
BOLD.header.set_xyzt_units("mm", "sec")
BOLD.set_sform(BOLD.affine, "mni")


def fit(bold):
    return fit_glm(bold, REGRESSOR, t_r=2.5, lags=[0, 1], noise_model="ols")


def volumes():
    return nib.four_to_three(BOLD)


def one_by_one():
    return [BOLD.slicer[..., index : index + 1] for index in range(24)]


def save(folder, suffix="nii"):
    """Save integers with a scale for each volume, under numbers without zeros."""
    paths = [folder / f"vol{index + 1}.{suffix}" for index in range(24)]
    for volume, path in zip(volumes(), paths, strict=True):
        volume.set_data_dtype(np.int16)
        nib.save(volume, path)
    return paths


FORMS = {
    "images": lambda folder: volumes(),
    "generator": lambda folder: iter_img(BOLD),
    "one run in a list": lambda folder: [BOLD],
    "4D volumes": lambda folder: tuple(one_by_one()),
    "paths": save,
    "array of names": lambda folder: np.array([str(path) for path in save(folder)]),
    "pattern": lambda folder: save(folder) and str(folder / "vol*.nii"),
    "pairs": lambda folder: save(folder, "img") and folder / "vol*.img",
    "nibabel": lambda folder: nib.concat_images(volumes()),
    "nibabel, 4D volumes": lambda folder: nib.concat_images(one_by_one()),
    "nilearn": lambda folder: concat_imgs(save(folder)),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_a_run(form, tmp_path):
    found, expected = fit(FORMS[form](tmp_path)).response, fit(BOLD).response
    assert_allclose(found.get_fdata(), expected.get_fdata(), atol=1e-3)
    assert_array_equal(found.affine, BOLD.affine)
    assert found.header["sform_code"] == BOLD.header["sform_code"]


def test_a_name_that_looks_like_a_pattern(tmp_path):
    BOLD.to_filename(tmp_path / "run[1].nii")
    assert fit(tmp_path / "run[1].nii").dof == (2, 21)


def test_files_out_of_order(tmp_path):
    with pytest.warns(RuntimeWarning, match=r"vol2.nii after .*vol19.nii"):
        fit(sorted(save(tmp_path)))


def test_volumes_that_make_no_run(tmp_path):
    moved = volumes()
    moved[7] = nib.Nifti1Image(moved[7].dataobj, np.diag([3, 3, 4.1, 1]))
    for bold, message in [
        (moved, "Image 7 .* differs from the first in shape or affine"),
        ([[BOLD, BOLD]], "Join the parts of one run"),
        ([], "no volumes"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit(bold)
    with pytest.raises(FileNotFoundError, match=r"matches .*f\*.nii"):
        fit(tmp_path / "f*.nii")
    save(tmp_path)
    with pytest.raises(ValueError, match="mask must be one image"):
        fit_glm(BOLD, REGRESSOR, t_r=2.5, lags=[0], mask=tmp_path / "vol*.nii")
