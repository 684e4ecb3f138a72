"""`lint-imports` finds circles among siblings. One through a package's `__init__` needs this."""

from graphlib import TopologicalSorter

import grimp


def test_the_modules_can_be_put_in_the_order_of_their_imports():
    graph = grimp.build_graph("peersim", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    order = list(TopologicalSorter(imports).static_order())
    assert order.index("peersim.model.sample") < order.index("peersim.fitting.result")
