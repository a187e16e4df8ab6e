"""No module imports itself by any route, even lazily or only for types."""

import grimp
import numpy as np
from scipy.sparse.csgraph import connected_components


def test_there_is_no_import_circle():
    graph = grimp.build_graph("torchfgp", cache_dir=None)
    modules = np.array(sorted(graph.modules))
    imports = [np.isin(modules, list(graph.find_modules_directly_imported_by(str(name)))) for name in modules]
    circle = connected_components(np.array(imports), connection="strong")[1]
    assert [modules[circle == one].tolist() for one in np.flatnonzero(np.bincount(circle) > 1)] == []
