import numpy as np

from dwireg_workflows.core.data.grid import Grid
from dwireg_workflows.core.data.image import DWI
from dwireg_workflows.core.evaluation import phantoms
from dwireg_workflows.core.evaluation.metrics import angles
from dwireg_workflows.core.models.sketch import sketch_fods
from dwireg_workflows.core.prepare import scan_from_dwi
from dwireg_workflows.core.sphere.peaks import sh_peaks
from tests.support import fibre_signal


def test_a_sketch_shows_both_fibres_of_a_crossing_and_nothing_beyond_the_brain():
    table, fibres = phantoms.phantom_gradients(60, (1000, 3000)), np.array([[2, 3, 6], [3, -6, 2]]) / 7
    data = np.tile(fibre_signal(table, fibres[0]).astype("f4"), (12, 12, 12, 1))
    data[5, 6, 7] = fibre_signal(table, fibres)
    mask, region = np.ones((2, 12, 12, 12), bool)
    mask[0] = False
    scan = scan_from_dwi(DWI(data, Grid(mask.shape, np.eye(4)), table), mask)
    region[:], region[5, 6, 7] = False, True
    peaks = sh_peaks(sketch_fods(scan, region).data[region])[0, :2]
    assert all(min(angles(peak, fibre) for peak in peaks) < 5 for fibre in fibres)
    assert not sketch_fods(scan, ~mask).data.any()
