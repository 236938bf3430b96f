"""The two algorithms of Zhou, Zamzam, Low and Sidiropoulos, on their 13-node feeder."""

# %% The semidefinite relaxation of the branch flow model, as the paper poses it: nothing caps ρ,
# the square of the delta currents.
import dss_opf

paper = dss_opf.relaxation_problem("ieee13", method="bfm", rho_cap=False)


def show(name, result):
    found = result.relaxation
    print(
        f"{name}: cost {found.cost:.3f} kW, by OpenDSS {result.objective:.3f} kW, "
        f"mismatch {found.infeasibility_kw:.1e} kW, {'exact' if found.exact else 'not exact'}"
    )


# %% Algorithm 1 rebuilds the delta currents afterwards. Here the relaxation moves power between
# the phases for free, so its cost is too low, and its point is no power flow.
show("Algorithm 1", paper.solve(recovery="post"))

# %% Algorithm 2 puts a penalty on ρ, and finds a point of rank one.
second = paper.solve(recovery="penalty")
show("Algorithm 2", second)
assert second.relaxation and second.relaxation.exact
print(second.relaxation.rho.loc["671"].abs().round(4))

# %% The blocks are CVXPY expressions in per unit, and `v` holds the squares of the voltages. Hold
# one up. To call a solver yourself, solve `held.problem` and then call `held.recover()`.
held = paper.extended([paper.v["611", 3] >= 0.99**2])
third = held.solve()
show("With 611.3 held up", third)
for name, result in {"free": second, "held": third}.items():
    v_pu = result.voltages.set_index(["bus", "node"]).opendss_v_pu
    print(f"Voltage {name}: {v_pu['611', 3]:.4f} pu")
