"""What ties steps together. To add one, write a `Coupling` in a file here, and list it."""

from dss_opf.problem.coupling.base import Coupling
from dss_opf.problem.coupling.operations import Operations
from dss_opf.problem.coupling.peak import DemandCharge, Peak
from dss_opf.problem.coupling.stored_energy import StoredEnergy

COUPLINGS: list[type[Coupling]] = [Peak, DemandCharge, StoredEnergy, Operations]
