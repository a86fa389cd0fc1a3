"""Solving and writing small models, for the tests of faults."""

import nda


def optimum(model, *factors):
    """The optimum of a model as a problem of one stage; the status if it has none."""
    result = nda.solve(nda.Problem.chain([nda.Node(nda.Stage.from_model(model), factors)]))
    return result.objective if result.status == "optimal" else str(result.status)


def written(path, text):
    path.write_text(text)
    return path
