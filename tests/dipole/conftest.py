"""Most of a small fit's time goes to the lead fields of its grid, so share those."""

import pickle

import pytest

from mne_kron3._dipole.forward import Forward

_GRIDS = {}


@pytest.fixture(autouse=True, scope="module")
def _compute_each_grid_once():
    compute = Forward.__call__

    def cached(self, points, sensor_shift=None):
        if len(points) < 200:
            return compute(self, points, sensor_shift)
        sensors = [self.info[key] for key in ("chs", "dev_head_t", "comps")]
        key = pickle.dumps([self.names, sensors, self.bem, self.head_to_mri, points])
        if key not in _GRIDS:
            _GRIDS[key] = compute(self, points, sensor_shift)
        return _GRIDS[key].copy()

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Forward, "__call__", cached)
        yield
