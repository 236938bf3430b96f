"""A constraint and a cost of one's own, written in CVXPY."""

# %% Two PV systems share a cable that carries 500 kW.
import cvxpy as cp

import dss_opf

village = dss_opf.read("village")
BARN, SCHOOL = "pvsystem.barn", "pvsystem.school"


def cable(most_kw):
    return lambda x: {"cable": x.kw[BARN] + x.kw[SCHOOL] <= most_kw}


result = dss_opf.solve(village, control="pv", constraints=cable(500))
print(result.status, result.controls.set_index("element").kw[[BARN, SCHOOL]].round(1).to_dict())

# %% The shadow price says what a larger cable would save, with no second solve.
price = result.binding.set_index("element").shadow_price["cable"]
larger = dss_opf.solve(village, control="pv", constraints=cable(510))
saved_kw = result.objective - larger.objective
print(f"10 kW more: {10 * price:.2f} kW saved by the shadow price, {saved_kw:.2f} kW by solving")
assert abs(saved_kw - 10 * price) < 0.05


# %% A cost on the square of each one's curtailment, over its size, has them give up equal shares.
def unfairness(x):
    sizes_kw = {BARN: 600, SCHOOL: 120}
    return 10 * sum(cp.square(x.available_kw[n] - x.kw[n]) / kw for n, kw in sizes_kw.items())


fair = dss_opf.solve(village, control="pv", constraints=cable(500), extra_cost=unfairness)
shares = fair.controls.set_index("element").kw[[BARN, SCHOOL]] / [600, 120]
print(fair.status, shares.round(3).to_dict())
assert fair.validation.passed and (abs(shares - 500 / 720) < 1e-3).all()
