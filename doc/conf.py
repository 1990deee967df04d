"""Sphinx's settings."""

import os
import sys
import tempfile
from pathlib import Path

import mne_kron3

sys.path.insert(0, str(Path(__file__).parents[1]))
from benchmarks import recordings, stand_in

project = "mne_kron3"
copyright = "The mne_kron3 developers"
version = release = mne_kron3.__version__

extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build", "auto_examples/*.ipynb"]
default_role = "py:obj"
autodoc_typehints = "none"
# scikit-learn adds these methods, with links that hold in its own manual alone.
autodoc_default_options = {"exclude-members": "set_fit_request, set_score_request"}
numpydoc_show_class_members = False
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
templates_path = ["_templates"]

html_theme = "pydata_sphinx_theme"
html_title = project
html_show_sourcelink = False
html_theme_options = {"header_links_before_dropdown": 4}

# With "-t quick", or without the recordings, the examples are shown but not run.
_run_examples = "quick" not in tags and recordings.data_dir().is_dir()  # noqa: F821
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "auto_examples",
    "plot_gallery": str(_run_examples),
    "within_subsection_order": "FileNameSortKey",
    "write_computation_times": False,
    "capture_repr": (),
}

_scratch = tempfile.TemporaryDirectory()


def _provide_data(app):
    """Point the examples at the recordings, and at a stand-in for the sample data."""
    if _run_examples:
        data_dir = recordings.data_dir()
        stand_in.build(data_dir, _scratch.name)
        os.environ["MNE_KRON3_DATA"] = str(data_dir)
        os.environ["MNE_DATASETS_EEGBCI_PATH"] = str(data_dir)
        os.environ["MNE_DATASETS_SAMPLE_PATH"] = os.environ["HOME"] = _scratch.name


def setup(app):
    """Have the data ready before the gallery runs."""
    app.connect("builder-inited", _provide_data, priority=100)
