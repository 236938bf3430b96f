"""`relaxation_problem` with its keywords: those of `solve`, and other words for a few."""

from dss_opf.api import relaxation
from dss_opf.problem.keywords import keywords_of, with_keywords
from dss_opf.problem.study import Study

relaxation_problem = with_keywords(
    keywords_of(Study, "solve", refused="polish"),
    method="bfm or bim.",
    constraints="A function of the relaxation that returns a list of convex CVXPY constraints.",
    extra_cost="A function of the relaxation that returns a convex expression to add to its cost.",
    local_controls="frozen only.",
)(relaxation.relaxation_problem)
