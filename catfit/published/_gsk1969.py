"""Grizzle, Starmer and Koch (1969)."""

import numpy as np

import catfit as cf
from catfit.published import _quantities as read
from catfit.responses import linear, log, marginals


def analyses(backend: str) -> read.Analyses:
    """The vision, drug, dumping and litter examples."""
    vision, drugs, dumping, litters = map(cf.datasets.load, ("vision", "drugs", "dumping", "litters"))

    right_less_left = linear(np.hstack([np.eye(3), -np.eye(3)])) @ marginals()
    fit = cf.wls("right + left ~ 0", vision, response=right_less_left, backend=backend)
    yield (
        "vision-marginal-homogeneity",
        read.functions(fit.functions, ["highest", "second", "third"]) | read.wald(fit.gof),
    )

    fit = cf.wls("a + b + c ~ 0", drugs, response=linear([[1, 0, -1], [0, 1, -1]]) @ marginals(), backend=backend)
    yield "drugs-marginal-homogeneity", read.functions(fit.functions, ["a-c", "b-c"]) | read.wald(fit.gof)

    yield "drugs-cochran-q", {"q": cf.cochran_q(drugs, backend=backend).statistic}

    fit = cf.wls("a + b + c ~ 0", drugs, response=linear([1, -1, -1, 1, -1, 1, 1, -1]) @ log, backend=backend)
    found = {"function": float(fit.functions), "function_var": fit.functions.cov.iloc[0, 0]}
    yield "drugs-no-three-way-interaction", found | read.wald(fit.gof)

    fit = cf.wls("severity ~ hospital + operation", dumping, response="means", backend=backend)
    found = read.least_squares(fit) | read.functions(fit.functions)
    found |= read.coefficients(fit.effects("hospital")) | read.coefficients(fit.effects("operation"))
    trend = fit.wald_test("-3*operation[A] - operation[B] + operation[C] + 3*operation[D] = 0")
    yield "dumping-mean-additive", found | read.wald(trend, "operation_linear")

    fit = cf.wls("depletions ~ treatment + litter", litters, response="logits", backend=backend)
    names = [f"logit{name[-1]}|{read.parameter(name[:-2])}" for name in fit.params.index]
    found = read.least_squares(fit, names)
    slope = "-2*litter[7]{0} - litter[8]{0} + litter[10]{0} + 2*litter[11]{0}"
    for prefix, copy in (("", ""), ("logit0|", "@0"), ("logit1|", "@1")):
        found |= read.wald(fit.wald_test(slope.format(copy)), f"{prefix}litter_linear")
    bend = fit.wald_test("2*litter[7] - litter[8] - 2*litter[9] - litter[10] + 2*litter[11]")
    yield "litters-logit-additive", found | read.wald(bend, "litter_quadratic")
