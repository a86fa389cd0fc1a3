"""The rule that import-linter's layers leave open: no cycle among modules."""

import graphlib

import grimp


def test_no_module_imports_one_that_imports_it_back():
    graph = grimp.build_graph("nda", exclude_type_checking_imports=False, cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    order = list(graphlib.TopologicalSorter(imports).static_order())  # raises at a cycle
    assert order.index("nda.core.nested.backward") < order.index("nda.core.nested.loop")
