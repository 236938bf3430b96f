# Written by `python -m tools.generate`. Change the source, and run that again.
"""Optimal power flow for OpenDSS feeders, confirmed by OpenDSS.

    result = dss_opf.solve("village", control="pv", vmax=1.05)  # or the path of a .dss file
    print(result)
    result.setpoints

`solve` optimises one instant and `series` a period. `validate` judges anybody's setpoints,
`hosting` finds how much more PV fits, and `inspect` shows what a feeder holds. `help` on each
lists its options. The bundled models are village, ieee13, ieee37 and ieee123.

A feeder can also come `from_script` or `from_opendss`, and be changed with `Feeder.edited`. `load`
opens a folder of results, and `compare` sets two side by side. `sensitivities`,
`relaxation_problem` and `CoSimulation` are for methods of your own.

The names in `__all__` are the whole public interface.
"""

from collections.abc import Callable, Mapping, Sequence, Set
from datetime import date, timedelta, tzinfo
from os import PathLike
from pandas import DataFrame, Series
from typing import Any, Literal

from dss_opf.api.commands import inspect as inspect
from dss_opf.api.comparison import compare as compare
from dss_opf.api.matrices import sensitivities as sensitivities
from dss_opf.api.relaxation import RelaxationProblem as RelaxationProblem
from dss_opf.api.results import HostingResult as HostingResult
from dss_opf.api.results import Overview as Overview
from dss_opf.api.results import Result as Result
from dss_opf.api.results import ScheduleVerdict as ScheduleVerdict
from dss_opf.api.results import SeriesResult as SeriesResult
from dss_opf.api.results import Verdict as Verdict
from dss_opf.api.stored import StoredPart as StoredPart
from dss_opf.api.stored import StoredResult as StoredResult
from dss_opf.api.stored import load as load
from dss_opf.errors import InputError as InputError
from dss_opf.network.feeder import Feeder as Feeder
from dss_opf.problem.variables import Variables as Variables
from dss_opf.problem.violation import Violation as Violation
from dss_opf.report.comparison_report import Comparison as Comparison
from dss_opf.solvers.relaxation.expressions import Blocks as Blocks
from dss_opf.solvers.relaxation.expressions import UnitPowers as UnitPowers
from dss_opf.solvers.relaxation.result import PenaltyTrial as PenaltyTrial
from dss_opf.solvers.relaxation.result import Relaxation as Relaxation
from dss_opf.studies.inputs import from_opendss as from_opendss
from dss_opf.studies.inputs import from_script as from_script
from dss_opf.studies.inputs import read as read
from dss_opf.studies.outcome import Shortfall as Shortfall
from dss_opf.studies.sensitivities import Sensitivities as Sensitivities
from dss_opf.studies.series.cosimulation import CoSimulation as _CoSimulation
from dss_opf.studies.series.cosimulation import StepResult as StepResult
from dss_opf.studies.series.outcome import SeriesValidation as SeriesValidation
from dss_opf.verify.status import Status as Status
from dss_opf.verify.verdict import Validation as Validation

__all__ = [
    'solve',
    'series',
    'validate',
    'hosting',
    'inspect',
    'CoSimulation',
    'read',
    'from_script',
    'from_opendss',
    'Feeder',
    'load',
    'compare',
    'sensitivities',
    'relaxation_problem',
    'Result',
    'SeriesResult',
    'Verdict',
    'ScheduleVerdict',
    'HostingResult',
    'Overview',
    'StoredResult',
    'StoredPart',
    'Comparison',
    'Sensitivities',
    'Variables',
    'StepResult',
    'Status',
    'Validation',
    'SeriesValidation',
    'Violation',
    'Shortfall',
    'RelaxationProblem',
    'Blocks',
    'UnitPowers',
    'Relaxation',
    'PenaltyTrial',
    'InputError',
]
__version__: str

def solve(
    feeder: Feeder | str | PathLike[str],
    *,
    study: str | PathLike[str] | None = None,
    progress: Callable[[str, int, int], None] | None = None,
    control: str | Sequence[str] | Set[str] | None = ('pv', 'capacitors', 'taps'),
    min_power_factor: float | None = None,
    min_load_share: float | None = 0.5,
    fair_curtailment: bool | None = False,
    local_controls: Literal['frozen', 'live'] | str | None = 'frozen',
    vmin: float | None = 0.95,
    vmax: float | None = 1.05,
    limits_at: Literal['service', 'all'] | str | None = 'service',
    ratings: Literal['off', 'normal', 'emergency'] | str | None = 'off',
    max_loading: float | None = 1.0,
    max_unbalance: float | None = None,
    max_export_kw: float | None = None,
    max_import_kw: float | None = None,
    groups: Mapping[str, Mapping[str, Any]] | None = None,
    constraints: Callable[[Variables], Any] | None = None,
    tolerate: float | None = None,
    source_pu: float | Literal['vmax'] | str | None = None,
    hour: float | None = None,
    mode: Literal['daily', 'yearly'] | str | None = None,
    objective: str | None = 'losses',
    price: float | None = 1.0,
    export_price: float | None = None,
    curtailment_cost: float | None = 0.0,
    target_kw: float | None = None,
    target_kvar: float | None = None,
    extra_cost: Callable[[Variables], Any] | None = None,
    method: Literal['auto', 'local', 'bfm', 'bim'] | str | None = 'auto',
    gap: float | None = 0.001,
    recovery: Literal['penalty', 'post'] | str | None = 'penalty',
    penalty: float | None = None,
    polish: bool | None = True,
    rho_cap: bool | None = True,
    solver: Literal['auto', 'clarabel', 'mosek', 'scs'] | str | None = 'auto',
    elements: Mapping[str, Mapping[str, Any]] | None = None,
    buses: Mapping[str, Mapping[str, Any]] | None = None,
    format: Literal[1] | int | None = 1,
    decimal: Literal['point', 'comma'] | str | None = None,
    dates: Literal['day-first', 'month-first'] | str | None = None,
) -> Result:
    """Find optimal setpoints, have OpenDSS confirm them, and bound their distance from the optimum.

    Limits that cannot be met raise nothing, so look at the result's `status` before its
    `setpoints`. Bad input raises `InputError`.

    An option that is left out, or None, has the study file's value, or else its default.

    Args:
        feeder: A `Feeder`, the path of an OpenDSS script, or the name of a bundled model.
        study: A TOML file of options. A bundled model has its own, which this replaces: those of the IEEE models control loads, for the objective tracking. A result's `summary()["options"]` has all that were used.
        progress: Called with a stage's name, the work done, and the total (0 if unknown).
        control (str | Sequence[str] | Set[str]): Any of pv, capacitors, taps, storage, generators, loads, in a list or with commas; or none. Default: ('pv', 'capacitors', 'taps').
        min_power_factor (float): The lowest power factor of an inverter or generator.
        min_load_share (float, a fraction): The share of its kW, and apart from that of its kvar, that a controlled load keeps. Default: 0.5.
        fair_curtailment (bool): Curtail every PV system by the same share. Default: False.
        local_controls (str): frozen or live: whether the feeder's own controls keep acting on devices that we do not set. Default: 'frozen'.
        vmin (float, per unit): The lowest voltage. Default: 0.95.
        vmax (float, per unit): The highest voltage. Default: 1.05.
        limits_at (str): service: across each load and generator. all: at every bus too. Default: 'service'.
        ratings (str): Limit currents: off, normal or emergency. Default: 'off'.
        max_loading (float, a fraction): The share of its rating that a branch may carry. Default: 1.0.
        max_unbalance (float, a fraction): The largest negative over positive sequence voltage, such as 0.02.
        max_export_kw (float): The most that the source may take back.
        max_import_kw (float): The most that the source may deliver.
        groups (Mapping[str, Mapping[str, Any]]): Limits on the sum of some devices' powers, by the group's name: its elements, and any of max_kw, min_kw, max_kvar and min_kvar. The sum is what they deliver less what its loads consume, or for loads alone what they consume.
        constraints (Callable[[Variables], Any]): A function of x, a Variables, that returns a list or a dict of affine CVXPY constraints, such as lambda x: [sum(x.kw.values()) <= 500]. In a series they hold at each step.
        tolerate (float, per unit): Let a limit that the feeder breaks as it stands stay broken, and get this much worse.
        source_pu (float | str, per unit): Move the source to this voltage, or to vmax.
        hour (float): Take the circuit's shapes at this hour of OpenDSS's clock, in place of the snapshot: hour 9 is point 9 of an hourly shape.
        mode (str): daily or yearly: the shapes that `hour` reads, if it has both.
        objective (str): losses (with curtailed PV), import, peak (the highest import), cost or tracking. Default: 'losses'.
        price (float): For cost: the price of a kWh at the source. Default: 1.0.
        export_price (float): For cost: what an exported kWh earns. Without it, the price.
        curtailment_cost (float): For cost: the charge for a kWh of curtailed PV. Default: 0.0.
        target_kw (float): For tracking: the real power wanted at the source.
        target_kvar (float): For tracking: the reactive power wanted at the source.
        extra_cost (Callable[[Variables], Any]): A function of x, a Variables, that returns a convex quadratic CVXPY expression to add to the objective. In a series it is a rate, for each hour.
        method (str): auto (a local optimum and a lower bound), local, or the semidefinite relaxations bfm and bim. Default: 'auto'.
        gap (float, a fraction): The proved distance from the optimum that counts as optimal. Default: 0.001.
        recovery (str): penalty or post: how delta currents are recovered. Default: 'penalty'.
        penalty (float): The weight of the penalty on delta currents.
        polish (bool): Refine the relaxation's point with the exact solver. Default: True.
        rho_cap (bool): Cap the delta currents in the relaxation. Default: True.
        solver (str): The conic solver: auto, clarabel, mosek or scs. Default: 'auto'.
        elements (Mapping[str, Mapping[str, Any]]): A dict for each "class.name", which may hold * and ?; later ones override earlier. Its keys: exclude, to leave it as it stands; kw, kvar and positions, each (lowest, highest); kva; min_power_factor; cost, of a kWh generated, curtailed or shed; per_leg, for a setpoint on each leg; gang, a word shared by taps that move together.
        buses (Mapping[str, Mapping[str, Any]]): A dict by name, in place of the study file's tables `[buses."name"]`: voltage limits for one bus, or for a pattern of names. Each is a dict with any of: vmin, vmax.

    Accepted, so that one set of options serves every function, but of no effect here: format,
    decimal, dates.
    """

def series(
    feeder: Feeder | str | PathLike[str],
    *,
    study: str | PathLike[str] | None = None,
    out: str | PathLike[str] | None = None,
    restart: bool = False,
    progress: Callable[[str, int, int], None] | None = None,
    control: str | Sequence[str] | Set[str] | None = ('pv', 'capacitors', 'taps', 'storage'),
    steps: int | None = None,
    step: str | timedelta | None = None,
    prices: str | PathLike[str] | DataFrame | Series | None = None,
    price_column: str | int | None = None,
    price_zone: str | int | None = None,
    price_unit: Literal['kWh', 'MWh'] | str | None = None,
    profiles: str | PathLike[str] | DataFrame | Series | None = None,
    profile_columns: Mapping[str, str] | str | Sequence[str] | None = None,
    timestamps: Literal['start', 'end'] | str | None = None,
    timezone: str | tzinfo | None = None,
    start: str | date | None = None,
    repeat_tables: bool | None = False,
    horizon: int | None = None,
    advance: int | None = None,
    workers: int | None = 1,
    scheduler: str | None = None,
    demand_charge: float | None = None,
    battery_end: Literal['no-emptier', 'same', 'free'] | str | None = 'no-emptier',
    count_battery_losses: bool | None = False,
    tap_cost: float | None = 0.0,
    max_tap_operations: int | None = None,
    capacitor_cost: float | None = 0.0,
    max_capacitor_operations: int | None = None,
    min_power_factor: float | None = None,
    min_load_share: float | None = 0.5,
    fair_curtailment: bool | None = False,
    local_controls: Literal['frozen', 'live'] | str | None = 'frozen',
    vmin: float | None = 0.95,
    vmax: float | None = 1.05,
    limits_at: Literal['service', 'all'] | str | None = 'service',
    ratings: Literal['off', 'normal', 'emergency'] | str | None = 'off',
    max_loading: float | None = 1.0,
    max_unbalance: float | None = None,
    max_export_kw: float | None = None,
    max_import_kw: float | None = None,
    groups: Mapping[str, Mapping[str, Any]] | None = None,
    constraints: Callable[[Variables], Any] | None = None,
    tolerate: float | None = None,
    source_pu: float | Literal['vmax'] | str | None = None,
    hour: float | None = None,
    mode: Literal['daily', 'yearly'] | str | None = None,
    objective: str | None = 'losses',
    price: float | None = 1.0,
    export_price: float | None = None,
    curtailment_cost: float | None = 0.0,
    target_kw: float | None = None,
    target_kvar: float | None = None,
    extra_cost: Callable[[Variables], Any] | None = None,
    method: Literal['auto', 'local', 'bfm', 'bim'] | str | None = 'auto',
    gap: float | None = 0.001,
    decimal: Literal['point', 'comma'] | str | None = None,
    dates: Literal['day-first', 'month-first'] | str | None = None,
    elements: Mapping[str, Mapping[str, Any]] | None = None,
    buses: Mapping[str, Mapping[str, Any]] | None = None,
    format: Literal[1] | int | None = 1,
    recovery: Literal['penalty', 'post'] | str | None = 'penalty',
    penalty: float | None = None,
    polish: bool | None = True,
    rho_cap: bool | None = True,
    solver: Literal['auto', 'clarabel', 'mosek', 'scs'] | str | None = 'auto',
) -> SeriesResult:
    """Optimise `steps` steps of length `step`, and have OpenDSS play and confirm each.

    The circuit's LoadShapes are played, or `profiles` in their place. Batteries, limits on
    operations and a demand charge tie the steps together, and are planned ahead. A script that
    gives `workers` must make its call under `if __name__ == "__main__":`.

    An option that is left out, or None, has the study file's value, or else its default.

    Args:
        feeder: A `Feeder`, the path of an OpenDSS script, or the name of a bundled model.
        study: A TOML file of options. A bundled model has its own, which this replaces: those of the IEEE models control loads, for the objective tracking. A result's `summary()["options"]` has all that were used.
        out: A folder. Steps are kept there as they finish and the results are written there, so the same call resumes a run that was interrupted.
        restart: Discard the unfinished run in `out`, and begin again.
        progress: Called with a stage's name, the work done, and the total (0 if unknown).
        control (str | Sequence[str] | Set[str]): Any of pv, capacitors, taps, storage, generators, loads, in a list or with commas; or none. Default: ('pv', 'capacitors', 'taps', 'storage').
        steps (int): How many steps. Default: as long as the circuit's shapes last.
        step (str | timedelta): The length of a step, such as 15min or 1h. Default: the shapes' own.
        prices (str | PathLike[str] | DataFrame | Series): The price of energy at the source, by step, hour or timestamp: a CSV file or a workbook, such as a market's download.
        price_column (str | int): The column of prices, where a table has several.
        price_zone (str | int): The zone or node, where a table has prices for several.
        price_unit (str): kWh or MWh: what a price is for, where a table does not say. Default: kWh.
        profiles (str | PathLike[str] | DataFrame | Series): Multipliers to play in place of the circuit's shapes, in columns named like load.*, pvsystem.roof1 or loadshape.sun.
        profile_columns (Mapping[str, str] | str | Sequence[str]): Read a column as if it had this name, as in GHI=pvsystem.*.
        timestamps (str): start or end: where in its interval a table's time stands. Default: as its header says, or else start.
        timezone (str | tzinfo): The feeder's clock, such as Europe/Berlin. Times with a UTC offset are put on it, and others are taken to be on it.
        start (str | date): When the first step begins, in tables with timestamps, such as 2024-06-01T00:00 or 2024-06-01T00:00+02:00. Default: their first row.
        repeat_tables (bool): Begin the prices and profiles again where they end. Default: False.
        horizon (int): Plan batteries and operations this many steps ahead. Default: the whole study, or two days of a long one.
        advance (int): Keep this many steps of each plan. Default: half the horizon.
        workers (int): Run independent steps in this many processes. Default: 1.
        scheduler (str): Run them on this Dask scheduler's workers instead.
        demand_charge (float): For cost: the charge for each kW of each month's highest import.
        battery_end (str): no-emptier, same or free: a battery's energy at the end of each plan, against that at the study's start. Default: 'no-emptier'.
        count_battery_losses (bool): For losses: count what the batteries themselves lose, too. Default: False.
        tap_cost (float): Add this to the objective for each position that a tap moves. Default: 0.0.
        max_tap_operations (int): The most positions that a tap may move in a day.
        capacitor_cost (float): Add this to the objective for each position that a capacitor moves. Default: 0.0.
        max_capacitor_operations (int): The most positions that a capacitor may move in a day.
        min_power_factor (float): The lowest power factor of an inverter or generator.
        min_load_share (float, a fraction): The share of its kW, and apart from that of its kvar, that a controlled load keeps. Default: 0.5.
        fair_curtailment (bool): Curtail every PV system by the same share. Default: False.
        local_controls (str): frozen or live: whether the feeder's own controls keep acting on devices that we do not set. Default: 'frozen'.
        vmin (float, per unit): The lowest voltage. Default: 0.95.
        vmax (float, per unit): The highest voltage. Default: 1.05.
        limits_at (str): service: across each load and generator. all: at every bus too. Default: 'service'.
        ratings (str): Limit currents: off, normal or emergency. Default: 'off'.
        max_loading (float, a fraction): The share of its rating that a branch may carry. Default: 1.0.
        max_unbalance (float, a fraction): The largest negative over positive sequence voltage, such as 0.02.
        max_export_kw (float): The most that the source may take back.
        max_import_kw (float): The most that the source may deliver.
        groups (Mapping[str, Mapping[str, Any]]): Limits on the sum of some devices' powers, by the group's name: its elements, and any of max_kw, min_kw, max_kvar and min_kvar. The sum is what they deliver less what its loads consume, or for loads alone what they consume.
        constraints (Callable[[Variables], Any]): A function of x, a Variables, that returns a list or a dict of affine CVXPY constraints, such as lambda x: [sum(x.kw.values()) <= 500]. In a series they hold at each step.
        tolerate (float, per unit): Let a limit that the feeder breaks as it stands stay broken, and get this much worse.
        source_pu (float | str, per unit): Move the source to this voltage, or to vmax.
        hour (float): The hour on OpenDSS's clock at which step 1 begins. Default: 0.
        mode (str): daily or yearly: which LoadShapes to play. Default: those it has.
        objective (str): losses (with curtailed PV), import, peak (the highest import), cost or tracking. Default: 'losses'.
        price (float): For cost: the price of a kWh at the source. Default: 1.0.
        export_price (float): For cost: what an exported kWh earns. Without it, the price.
        curtailment_cost (float): For cost: the charge for a kWh of curtailed PV. Default: 0.0.
        target_kw (float): For tracking: the real power wanted at the source.
        target_kvar (float): For tracking: the reactive power wanted at the source.
        extra_cost (Callable[[Variables], Any]): A function of x, a Variables, that returns a convex quadratic CVXPY expression to add to the objective. In a series it is a rate, for each hour.
        method (str): auto (a local optimum and a lower bound), or local. Default: 'auto'.
        gap (float, a fraction): The proved distance from the optimum that counts as optimal. Default: 0.001.
        decimal (str): point or comma: the decimal mark, where a table leaves doubt.
        dates (str): day-first or month-first, where a table leaves doubt.
        elements (Mapping[str, Mapping[str, Any]]): A dict for each "class.name", which may hold * and ?; later ones override earlier. Its keys: exclude, to leave it as it stands; kw, kvar and positions, each (lowest, highest); kva; min_power_factor; cost, of a kWh generated, curtailed or shed; per_leg, for a setpoint on each leg; gang, a word shared by taps that move together.
        buses (Mapping[str, Mapping[str, Any]]): A dict by name, in place of the study file's tables `[buses."name"]`: voltage limits for one bus, or for a pattern of names. Each is a dict with any of: vmin, vmax.

    Accepted, so that one set of options serves every function, but of no effect here: format,
    recovery, penalty, polish, rho_cap, solver.
    """

def validate(
    feeder: Feeder | str | PathLike[str],
    setpoints: str | PathLike[str] | DataFrame,
    *,
    study: str | PathLike[str] | None = None,
    progress: Callable[[str, int, int], None] | None = None,
    min_power_factor: float | None = None,
    min_load_share: float | None = 0.0,
    fair_curtailment: bool | None = False,
    local_controls: Literal['frozen', 'live'] | str | None = 'frozen',
    vmin: float | None = 0.95,
    vmax: float | None = 1.05,
    limits_at: Literal['service', 'all'] | str | None = 'service',
    ratings: Literal['off', 'normal', 'emergency'] | str | None = 'off',
    max_loading: float | None = 1.0,
    max_unbalance: float | None = None,
    max_export_kw: float | None = None,
    max_import_kw: float | None = None,
    groups: Mapping[str, Mapping[str, Any]] | None = None,
    constraints: Callable[[Variables], Any] | None = None,
    tolerate: float | None = None,
    source_pu: float | Literal['vmax'] | str | None = None,
    hour: float | None = None,
    mode: Literal['daily', 'yearly'] | str | None = None,
    objective: str | None = 'losses',
    price: float | None = 1.0,
    export_price: float | None = None,
    curtailment_cost: float | None = 0.0,
    target_kw: float | None = None,
    target_kvar: float | None = None,
    extra_cost: Callable[[Variables], Any] | None = None,
    decimal: Literal['point', 'comma'] | str | None = None,
    dates: Literal['day-first', 'month-first'] | str | None = None,
    elements: Mapping[str, Mapping[str, Any]] | None = None,
    buses: Mapping[str, Mapping[str, Any]] | None = None,
    steps: int | None = None,
    step: str | timedelta | None = None,
    prices: str | PathLike[str] | DataFrame | Series | None = None,
    price_column: str | int | None = None,
    price_zone: str | int | None = None,
    price_unit: Literal['kWh', 'MWh'] | str | None = None,
    profiles: str | PathLike[str] | DataFrame | Series | None = None,
    profile_columns: Mapping[str, str] | str | Sequence[str] | None = None,
    timestamps: Literal['start', 'end'] | str | None = None,
    timezone: str | tzinfo | None = None,
    start: str | date | None = None,
    repeat_tables: bool | None = False,
    demand_charge: float | None = None,
    battery_end: Literal['no-emptier', 'same', 'free'] | str | None = 'no-emptier',
    count_battery_losses: bool | None = False,
    tap_cost: float | None = 0.0,
    max_tap_operations: int | None = None,
    capacitor_cost: float | None = 0.0,
    max_capacitor_operations: int | None = None,
    control: str | Sequence[str] | Set[str] | None = ('pv', 'capacitors', 'taps'),
    format: Literal[1] | int | None = 1,
    method: Literal['auto', 'local', 'bfm', 'bim'] | str | None = 'auto',
    gap: float | None = 0.001,
    recovery: Literal['penalty', 'post'] | str | None = 'penalty',
    penalty: float | None = None,
    polish: bool | None = True,
    rho_cap: bool | None = True,
    solver: Literal['auto', 'clarabel', 'mosek', 'scs'] | str | None = 'auto',
    horizon: int | None = None,
    advance: int | None = None,
    workers: int | None = 1,
    scheduler: str | None = None,
) -> Verdict | ScheduleVerdict:
    """OpenDSS's verdict on anybody's setpoints, under the limits that the options give.

    A table has the columns of a result's `setpoints`: `element`, and any of `kw`, `kvar`,
    `position` and `leg`. One with a column `step`, or a script that solves step after step, is a
    schedule, and gets a `ScheduleVerdict`, which has the totals and tables of a series too.

    An option that is left out, or None, has the study file's value, or else its default.

    Args:
        feeder: A `Feeder`, the path of an OpenDSS script, or the name of a bundled model.
        setpoints: A DataFrame, or the path of a table or of a `.dss` script.
        study: A TOML file of options. A bundled model has its own, which this replaces: those of the IEEE models control loads, for the objective tracking. A result's `summary()["options"]` has all that were used.
        progress: Called with a stage's name, the work done, and the total (0 if unknown).
        min_power_factor (float): The lowest power factor of an inverter or generator.
        min_load_share (float, a fraction): The share of its kW, and apart from that of its kvar, that a controlled load keeps. Default: 0.0.
        fair_curtailment (bool): Curtail every PV system by the same share. Default: False.
        local_controls (str): frozen or live: whether the feeder's own controls keep acting on devices that we do not set. Default: 'frozen'.
        vmin (float, per unit): The lowest voltage. Default: 0.95.
        vmax (float, per unit): The highest voltage. Default: 1.05.
        limits_at (str): service: across each load and generator. all: at every bus too. Default: 'service'.
        ratings (str): Limit currents: off, normal or emergency. Default: 'off'.
        max_loading (float, a fraction): The share of its rating that a branch may carry. Default: 1.0.
        max_unbalance (float, a fraction): The largest negative over positive sequence voltage, such as 0.02.
        max_export_kw (float): The most that the source may take back.
        max_import_kw (float): The most that the source may deliver.
        groups (Mapping[str, Mapping[str, Any]]): Limits on the sum of some devices' powers, by the group's name: its elements, and any of max_kw, min_kw, max_kvar and min_kvar. The sum is what they deliver less what its loads consume, or for loads alone what they consume.
        constraints (Callable[[Variables], Any]): A function of x, a Variables, that returns a list or a dict of affine CVXPY constraints, such as lambda x: [sum(x.kw.values()) <= 500]. In a series they hold at each step.
        tolerate (float, per unit): Let a limit that the feeder breaks as it stands stay broken, and get this much worse.
        source_pu (float | str, per unit): Move the source to this voltage, or to vmax.
        hour (float): Take the circuit's shapes at this hour of OpenDSS's clock, in place of the snapshot: hour 9 is point 9 of an hourly shape. For a schedule: The hour on OpenDSS's clock at which step 1 begins. Default: 0.
        mode (str): daily or yearly: the shapes that `hour` reads, if it has both. For a schedule: daily or yearly: which LoadShapes to play. Default: those it has.
        objective (str): losses (with curtailed PV), import, peak (the highest import), cost or tracking. Default: 'losses'.
        price (float): For cost: the price of a kWh at the source. Default: 1.0.
        export_price (float): For cost: what an exported kWh earns. Without it, the price.
        curtailment_cost (float): For cost: the charge for a kWh of curtailed PV. Default: 0.0.
        target_kw (float): For tracking: the real power wanted at the source.
        target_kvar (float): For tracking: the reactive power wanted at the source.
        extra_cost (Callable[[Variables], Any]): A function of x, a Variables, that returns a convex quadratic CVXPY expression to add to the objective. In a series it is a rate, for each hour.
        decimal (str): point or comma: the decimal mark, where a table leaves doubt.
        dates (str): day-first or month-first, where a table leaves doubt.
        elements (Mapping[str, Mapping[str, Any]]): A dict for each "class.name", which may hold * and ?; later ones override earlier. Its keys: exclude, to leave it as it stands; kw, kvar and positions, each (lowest, highest); kva; min_power_factor; cost, of a kWh generated, curtailed or shed; per_leg, for a setpoint on each leg; gang, a word shared by taps that move together.
        buses (Mapping[str, Mapping[str, Any]]): A dict by name, in place of the study file's tables `[buses."name"]`: voltage limits for one bus, or for a pattern of names. Each is a dict with any of: vmin, vmax.
        steps (int): For a schedule: How many steps. Default: as long as the circuit's shapes last.
        step (str | timedelta): For a schedule: The length of a step, such as 15min or 1h. Default: the shapes' own.
        prices (str | PathLike[str] | DataFrame | Series): For a schedule: The price of energy at the source, by step, hour or timestamp: a CSV file or a workbook, such as a market's download.
        price_column (str | int): For a schedule: The column of prices, where a table has several.
        price_zone (str | int): For a schedule: The zone or node, where a table has prices for several.
        price_unit (str): For a schedule: kWh or MWh: what a price is for, where a table does not say. Default: kWh.
        profiles (str | PathLike[str] | DataFrame | Series): For a schedule: Multipliers to play in place of the circuit's shapes, in columns named like load.*, pvsystem.roof1 or loadshape.sun.
        profile_columns (Mapping[str, str] | str | Sequence[str]): For a schedule: Read a column as if it had this name, as in GHI=pvsystem.*.
        timestamps (str): For a schedule: start or end: where in its interval a table's time stands. Default: as its header says, or else start.
        timezone (str | tzinfo): For a schedule: The feeder's clock, such as Europe/Berlin. Times with a UTC offset are put on it, and others are taken to be on it.
        start (str | date): For a schedule: When the first step begins, in tables with timestamps, such as 2024-06-01T00:00 or 2024-06-01T00:00+02:00. Default: their first row.
        repeat_tables (bool): For a schedule: Begin the prices and profiles again where they end. Default: False.
        demand_charge (float): For a schedule: For cost: the charge for each kW of each month's highest import.
        battery_end (str): For a schedule: no-emptier, same or free: a battery's energy at the end of each plan, against that at the study's start. Default: 'no-emptier'.
        count_battery_losses (bool): For a schedule: For losses: count what the batteries themselves lose, too. Default: False.
        tap_cost (float): For a schedule: Add this to the objective for each position that a tap moves. Default: 0.0.
        max_tap_operations (int): For a schedule: The most positions that a tap may move in a day.
        capacitor_cost (float): For a schedule: Add this to the objective for each position that a capacitor moves. Default: 0.0.
        max_capacitor_operations (int): For a schedule: The most positions that a capacitor may move in a day.

    Accepted, so that one set of options serves every function, but of no effect here: control,
    format, method, gap, recovery, penalty, polish, rho_cap, solver, horizon, advance, workers,
    scheduler.
    """

def hosting(
    feeder: Feeder | str | PathLike[str],
    *,
    study: str | PathLike[str] | None = None,
    out: str | PathLike[str] | None = None,
    restart: bool = False,
    progress: Callable[[str, int, int], None] | None = None,
    control: str | Sequence[str] | Set[str] | None = ('pv', 'capacitors', 'taps'),
    at: str | int | Sequence[str | int] | Set[str | int] | None = None,
    new_power_factor: float | None = 0.9,
    max_kw: float | None = None,
    sharing: Literal['proportional', 'equal'] | str | None = 'proportional',
    period: bool | None = False,
    steps: int | None = None,
    step: str | timedelta | None = None,
    profiles: str | PathLike[str] | DataFrame | Series | None = None,
    profile_columns: Mapping[str, str] | str | Sequence[str] | None = None,
    timestamps: Literal['start', 'end'] | str | None = None,
    timezone: str | tzinfo | None = None,
    start: str | date | None = None,
    repeat_tables: bool | None = False,
    workers: int | None = 1,
    scheduler: str | None = None,
    min_power_factor: float | None = None,
    min_load_share: float | None = 0.5,
    fair_curtailment: bool | None = False,
    local_controls: Literal['frozen', 'live'] | str | None = 'frozen',
    vmin: float | None = 0.95,
    vmax: float | None = 1.05,
    limits_at: Literal['service', 'all'] | str | None = 'service',
    ratings: Literal['off', 'normal', 'emergency'] | str | None = 'off',
    max_loading: float | None = 1.0,
    max_unbalance: float | None = None,
    max_export_kw: float | None = None,
    max_import_kw: float | None = None,
    tolerate: float | None = None,
    source_pu: float | Literal['vmax'] | str | None = None,
    hour: float | None = None,
    mode: Literal['daily', 'yearly'] | str | None = None,
    method: Literal['auto', 'local', 'bfm', 'bim'] | str | None = 'auto',
    decimal: Literal['point', 'comma'] | str | None = None,
    dates: Literal['day-first', 'month-first'] | str | None = None,
    elements: Mapping[str, Mapping[str, Any]] | None = None,
    buses: Mapping[str, Mapping[str, Any]] | None = None,
    format: Literal[1] | int | None = 1,
    groups: Mapping[str, Mapping[str, Any]] | None = None,
    objective: str | None = 'losses',
    price: float | None = 1.0,
    export_price: float | None = None,
    curtailment_cost: float | None = 0.0,
    target_kw: float | None = None,
    target_kvar: float | None = None,
    gap: float | None = 0.001,
    recovery: Literal['penalty', 'post'] | str | None = 'penalty',
    penalty: float | None = None,
    polish: bool | None = True,
    rho_cap: bool | None = True,
    solver: Literal['auto', 'clarabel', 'mosek', 'scs'] | str | None = 'auto',
) -> HostingResult:
    """How much more PV fits at each bus alone, and what all of them may export at once.

    `at` lists the buses; without it, all are studied. With `steps`, `step`, `profiles` or `period`
    the figures hold through a period, and the result has `envelopes`.

    An option that is left out, or None, has the study file's value, or else its default.

    Args:
        feeder: A `Feeder`, the path of an OpenDSS script, or the name of a bundled model.
        study: A TOML file of options. A bundled model has its own, which this replaces: those of the IEEE models control loads, for the objective tracking. A result's `summary()["options"]` has all that were used.
        out: A folder. Steps are kept there as they finish and the results are written there, so the same call resumes a run that was interrupted.
        restart: Discard the unfinished run in `out`, and begin again.
        progress: Called with a stage's name, the work done, and the total (0 if unknown).
        control (str | Sequence[str] | Set[str]): What may move besides the new inverter's kvar. Any of pv, capacitors, taps, storage, generators, loads, in a list or with commas; or none. none leaves out the figures with control. Default: ('pv', 'capacitors', 'taps').
        at (str | int | Sequence[str | int] | Set[str | int]): The buses, in a list or with commas; * and ? are patterns, and 675.2 is one phase. Default: all.
        new_power_factor (float): With control, the new inverter's lowest power factor. Default: 0.9.
        max_kw (float): The largest system tried. Default: 2000 A on each phase.
        sharing (str): Export limits are proportional to what fits at each bus alone, or equal. Default: 'proportional'.
        period (bool): Study a period in place of an instant, and add operating envelopes. `steps`, `step` and `profiles` imply it. Default: False.
        steps (int): How many steps. Default: as long as the circuit's shapes last.
        step (str | timedelta): The length of a step, such as 15min or 1h. Default: the shapes' own.
        profiles (str | PathLike[str] | DataFrame | Series): Multipliers to play in place of the circuit's shapes, in columns named like load.*, pvsystem.roof1 or loadshape.sun.
        profile_columns (Mapping[str, str] | str | Sequence[str]): Read a column as if it had this name, as in GHI=pvsystem.*.
        timestamps (str): start or end: where in its interval a table's time stands. Default: as its header says, or else start.
        timezone (str | tzinfo): The feeder's clock, such as Europe/Berlin. Times with a UTC offset are put on it, and others are taken to be on it.
        start (str | date): When the first step begins, in tables with timestamps, such as 2024-06-01T00:00 or 2024-06-01T00:00+02:00. Default: their first row.
        repeat_tables (bool): Begin the prices and profiles again where they end. Default: False.
        workers (int): Run independent steps in this many processes. Default: 1.
        scheduler (str): Run them on this Dask scheduler's workers instead.
        min_power_factor (float): The lowest power factor of an inverter or generator.
        min_load_share (float, a fraction): The share of its kW, and apart from that of its kvar, that a controlled load keeps. Default: 0.5.
        fair_curtailment (bool): Curtail every PV system by the same share. Default: False.
        local_controls (str): frozen only. Default: 'frozen'.
        vmin (float, per unit): The lowest voltage. Default: 0.95.
        vmax (float, per unit): The highest voltage. Default: 1.05.
        limits_at (str): service: across each load and generator. all: at every bus too. Default: 'service'.
        ratings (str): Limit currents: off, normal or emergency. Default: 'off'.
        max_loading (float, a fraction): The share of its rating that a branch may carry. Default: 1.0.
        max_unbalance (float, a fraction): The largest negative over positive sequence voltage, such as 0.02.
        max_export_kw (float): The most that the source may take back.
        max_import_kw (float): The most that the source may deliver.
        tolerate (float, per unit): Let a limit that the feeder breaks as it stands stay broken, and get this much worse.
        source_pu (float | str, per unit): Move the source to this voltage, or to vmax.
        hour (float): The hour on OpenDSS's clock: the instant, or when a period's step 1 begins.
        mode (str): daily or yearly: the shapes that `hour` or a period reads, if it has both.
        method (str): auto or local only. Default: 'auto'.
        decimal (str): point or comma: the decimal mark, where a table leaves doubt.
        dates (str): day-first or month-first, where a table leaves doubt.
        elements (Mapping[str, Mapping[str, Any]]): A dict for each "class.name", which may hold * and ?; later ones override earlier. Its keys: exclude, to leave it as it stands; kw, kvar and positions, each (lowest, highest); kva; min_power_factor; cost, of a kWh generated, curtailed or shed; per_leg, for a setpoint on each leg; gang, a word shared by taps that move together.
        buses (Mapping[str, Mapping[str, Any]]): A dict by name, in place of the study file's tables `[buses."name"]`: voltage limits for one bus, or for a pattern of names. Each is a dict with any of: vmin, vmax.

    Accepted, so that one set of options serves every function, but of no effect here: format,
    groups, objective, price, export_price, curtailment_cost, target_kw, target_kvar, gap,
    recovery, penalty, polish, rho_cap, solver.
    """

class CoSimulation(_CoSimulation):
    """A series in which you take each step. It has the options of `series`.

    OpenDSS keeps the clock, the stored energy and its own controls from one step to the next.
    Use it in a `with` block, or call `close`.

    It begins with the feeder loaded, and no step played.

    An option that is left out, or None, has the study file's value, or else its default.

    Args:
        feeder: A `Feeder`, the path of an OpenDSS script, or the name of a bundled model.
        study: A TOML file of options. A bundled model has its own, which this replaces: those of the IEEE models control loads, for the objective tracking. A result's `summary()["options"]` has all that were used.
        control (str | Sequence[str] | Set[str]): Any of pv, capacitors, taps, storage, generators, loads, in a list or with commas; or none. Default: ('pv', 'capacitors', 'taps', 'storage').
        steps (int): How many steps. Default: as long as the circuit's shapes last.
        step (str | timedelta): The length of a step, such as 15min or 1h. Default: the shapes' own.
        prices (str | PathLike[str] | DataFrame | Series): The price of energy at the source, by step, hour or timestamp: a CSV file or a workbook, such as a market's download.
        price_column (str | int): The column of prices, where a table has several.
        price_zone (str | int): The zone or node, where a table has prices for several.
        price_unit (str): kWh or MWh: what a price is for, where a table does not say. Default: kWh.
        profiles (str | PathLike[str] | DataFrame | Series): Multipliers to play in place of the circuit's shapes, in columns named like load.*, pvsystem.roof1 or loadshape.sun.
        profile_columns (Mapping[str, str] | str | Sequence[str]): Read a column as if it had this name, as in GHI=pvsystem.*.
        timestamps (str): start or end: where in its interval a table's time stands. Default: as its header says, or else start.
        timezone (str | tzinfo): The feeder's clock, such as Europe/Berlin. Times with a UTC offset are put on it, and others are taken to be on it.
        start (str | date): When the first step begins, in tables with timestamps, such as 2024-06-01T00:00 or 2024-06-01T00:00+02:00. Default: their first row.
        repeat_tables (bool): Begin the prices and profiles again where they end. Default: False.
        horizon (int): Plan batteries and operations this many steps ahead. Default: the whole study, or two days of a long one.
        advance (int): Keep this many steps of each plan. Default: half the horizon.
        demand_charge (float): For cost: the charge for each kW of each month's highest import.
        battery_end (str): no-emptier, same or free: a battery's energy at the end of each plan, against that at the study's start. Default: 'no-emptier'.
        count_battery_losses (bool): For losses: count what the batteries themselves lose, too. Default: False.
        tap_cost (float): Add this to the objective for each position that a tap moves. Default: 0.0.
        max_tap_operations (int): The most positions that a tap may move in a day.
        capacitor_cost (float): Add this to the objective for each position that a capacitor moves. Default: 0.0.
        max_capacitor_operations (int): The most positions that a capacitor may move in a day.
        min_power_factor (float): The lowest power factor of an inverter or generator.
        min_load_share (float, a fraction): The share of its kW, and apart from that of its kvar, that a controlled load keeps. Default: 0.5.
        fair_curtailment (bool): Curtail every PV system by the same share. Default: False.
        local_controls (str): frozen or live: whether the feeder's own controls keep acting on devices that we do not set. Default: 'frozen'.
        vmin (float, per unit): The lowest voltage. Default: 0.95.
        vmax (float, per unit): The highest voltage. Default: 1.05.
        limits_at (str): service: across each load and generator. all: at every bus too. Default: 'service'.
        ratings (str): Limit currents: off, normal or emergency. Default: 'off'.
        max_loading (float, a fraction): The share of its rating that a branch may carry. Default: 1.0.
        max_unbalance (float, a fraction): The largest negative over positive sequence voltage, such as 0.02.
        max_export_kw (float): The most that the source may take back.
        max_import_kw (float): The most that the source may deliver.
        groups (Mapping[str, Mapping[str, Any]]): Limits on the sum of some devices' powers, by the group's name: its elements, and any of max_kw, min_kw, max_kvar and min_kvar. The sum is what they deliver less what its loads consume, or for loads alone what they consume.
        constraints (Callable[[Variables], Any]): A function of x, a Variables, that returns a list or a dict of affine CVXPY constraints, such as lambda x: [sum(x.kw.values()) <= 500]. In a series they hold at each step.
        tolerate (float, per unit): Let a limit that the feeder breaks as it stands stay broken, and get this much worse.
        source_pu (float | str, per unit): Move the source to this voltage, or to vmax.
        hour (float): The hour on OpenDSS's clock at which step 1 begins. Default: 0.
        mode (str): daily or yearly: which LoadShapes to play. Default: those it has.
        objective (str): losses (with curtailed PV), import, peak (the highest import), cost or tracking. Default: 'losses'.
        price (float): For cost: the price of a kWh at the source. Default: 1.0.
        export_price (float): For cost: what an exported kWh earns. Without it, the price.
        curtailment_cost (float): For cost: the charge for a kWh of curtailed PV. Default: 0.0.
        target_kw (float): For tracking: the real power wanted at the source.
        target_kvar (float): For tracking: the reactive power wanted at the source.
        extra_cost (Callable[[Variables], Any]): A function of x, a Variables, that returns a convex quadratic CVXPY expression to add to the objective. In a series it is a rate, for each hour.
        method (str): auto (a local optimum and a lower bound), or local. Default: 'auto'.
        gap (float, a fraction): The proved distance from the optimum that counts as optimal. Default: 0.001.
        decimal (str): point or comma: the decimal mark, where a table leaves doubt.
        dates (str): day-first or month-first, where a table leaves doubt.
        elements (Mapping[str, Mapping[str, Any]]): A dict for each "class.name", which may hold * and ?; later ones override earlier. Its keys: exclude, to leave it as it stands; kw, kvar and positions, each (lowest, highest); kva; min_power_factor; cost, of a kWh generated, curtailed or shed; per_leg, for a setpoint on each leg; gang, a word shared by taps that move together.
        buses (Mapping[str, Mapping[str, Any]]): A dict by name, in place of the study file's tables `[buses."name"]`: voltage limits for one bus, or for a pattern of names. Each is a dict with any of: vmin, vmax.

    Accepted, so that one set of options serves every function, but of no effect here: workers,
    scheduler, format, recovery, penalty, polish, rho_cap, solver.
    """

    def __init__(
        self,
        feeder: Feeder | str | PathLike[str],
        *,
        study: str | PathLike[str] | None = None,
        control: str | Sequence[str] | Set[str] | None = ('pv', 'capacitors', 'taps', 'storage'),
        steps: int | None = None,
        step: str | timedelta | None = None,
        prices: str | PathLike[str] | DataFrame | Series | None = None,
        price_column: str | int | None = None,
        price_zone: str | int | None = None,
        price_unit: Literal['kWh', 'MWh'] | str | None = None,
        profiles: str | PathLike[str] | DataFrame | Series | None = None,
        profile_columns: Mapping[str, str] | str | Sequence[str] | None = None,
        timestamps: Literal['start', 'end'] | str | None = None,
        timezone: str | tzinfo | None = None,
        start: str | date | None = None,
        repeat_tables: bool | None = False,
        horizon: int | None = None,
        advance: int | None = None,
        demand_charge: float | None = None,
        battery_end: Literal['no-emptier', 'same', 'free'] | str | None = 'no-emptier',
        count_battery_losses: bool | None = False,
        tap_cost: float | None = 0.0,
        max_tap_operations: int | None = None,
        capacitor_cost: float | None = 0.0,
        max_capacitor_operations: int | None = None,
        min_power_factor: float | None = None,
        min_load_share: float | None = 0.5,
        fair_curtailment: bool | None = False,
        local_controls: Literal['frozen', 'live'] | str | None = 'frozen',
        vmin: float | None = 0.95,
        vmax: float | None = 1.05,
        limits_at: Literal['service', 'all'] | str | None = 'service',
        ratings: Literal['off', 'normal', 'emergency'] | str | None = 'off',
        max_loading: float | None = 1.0,
        max_unbalance: float | None = None,
        max_export_kw: float | None = None,
        max_import_kw: float | None = None,
        groups: Mapping[str, Mapping[str, Any]] | None = None,
        constraints: Callable[[Variables], Any] | None = None,
        tolerate: float | None = None,
        source_pu: float | Literal['vmax'] | str | None = None,
        hour: float | None = None,
        mode: Literal['daily', 'yearly'] | str | None = None,
        objective: str | None = 'losses',
        price: float | None = 1.0,
        export_price: float | None = None,
        curtailment_cost: float | None = 0.0,
        target_kw: float | None = None,
        target_kvar: float | None = None,
        extra_cost: Callable[[Variables], Any] | None = None,
        method: Literal['auto', 'local', 'bfm', 'bim'] | str | None = 'auto',
        gap: float | None = 0.001,
        decimal: Literal['point', 'comma'] | str | None = None,
        dates: Literal['day-first', 'month-first'] | str | None = None,
        elements: Mapping[str, Mapping[str, Any]] | None = None,
        buses: Mapping[str, Mapping[str, Any]] | None = None,
        workers: int | None = 1,
        scheduler: str | None = None,
        format: Literal[1] | int | None = 1,
        recovery: Literal['penalty', 'post'] | str | None = 'penalty',
        penalty: float | None = None,
        polish: bool | None = True,
        rho_cap: bool | None = True,
        solver: Literal['auto', 'clarabel', 'mosek', 'scs'] | str | None = 'auto',
    ) -> None: ...

def relaxation_problem(
    feeder: Feeder | str | PathLike[str],
    method: str = 'bfm',
    study: str | PathLike[str] | None = None,
    *,
    constraints: Any = None,
    extra_cost: Any = None,
    control: str | Sequence[str] | Set[str] | None = ('pv', 'capacitors', 'taps'),
    min_power_factor: float | None = None,
    min_load_share: float | None = 0.5,
    fair_curtailment: bool | None = False,
    local_controls: Literal['frozen', 'live'] | str | None = 'frozen',
    vmin: float | None = 0.95,
    vmax: float | None = 1.05,
    limits_at: Literal['service', 'all'] | str | None = 'service',
    ratings: Literal['off', 'normal', 'emergency'] | str | None = 'off',
    max_loading: float | None = 1.0,
    max_unbalance: float | None = None,
    max_export_kw: float | None = None,
    max_import_kw: float | None = None,
    groups: Mapping[str, Mapping[str, Any]] | None = None,
    tolerate: float | None = None,
    source_pu: float | Literal['vmax'] | str | None = None,
    hour: float | None = None,
    mode: Literal['daily', 'yearly'] | str | None = None,
    objective: str | None = 'losses',
    price: float | None = 1.0,
    export_price: float | None = None,
    curtailment_cost: float | None = 0.0,
    target_kw: float | None = None,
    target_kvar: float | None = None,
    gap: float | None = 0.001,
    recovery: Literal['penalty', 'post'] | str | None = 'penalty',
    penalty: float | None = None,
    rho_cap: bool | None = True,
    solver: Literal['auto', 'clarabel', 'mosek', 'scs'] | str | None = 'auto',
    elements: Mapping[str, Mapping[str, Any]] | None = None,
    buses: Mapping[str, Mapping[str, Any]] | None = None,
    format: Literal[1] | int | None = 1,
    decimal: Literal['point', 'comma'] | str | None = None,
    dates: Literal['day-first', 'month-first'] | str | None = None,
) -> RelaxationProblem:
    """A study's semidefinite relaxation as a CVXPY problem, with its blocks by bus and phase.

    `method` is "bfm", the branch flow model, or "bim", the bus injection model. `feeder`, `study`
    and `options` are those of `dss_opf.solve`, and the feeder must be radial. Taps and capacitors
    that the study controls are chosen first, by the local search, and then held. `constraints`
    and `extra_cost` are functions, as `RelaxationProblem.extended` takes them.

    An option that is left out, or None, has the study file's value, or else its default.

    Args:
        feeder: A `Feeder`, the path of an OpenDSS script, or the name of a bundled model.
        method: bfm or bim.
        study: A TOML file of options. A bundled model has its own, which this replaces: those of the IEEE models control loads, for the objective tracking. A result's `summary()["options"]` has all that were used.
        constraints: A function of the relaxation that returns a list of convex CVXPY constraints.
        extra_cost: A function of the relaxation that returns a convex expression to add to its cost. A result's `relaxation.cost` includes it, and its `objective` does not.
        control (str | Sequence[str] | Set[str]): Any of pv, capacitors, taps, storage, generators, loads, in a list or with commas; or none. Default: ('pv', 'capacitors', 'taps').
        min_power_factor (float): The lowest power factor of an inverter or generator.
        min_load_share (float, a fraction): The share of its kW, and apart from that of its kvar, that a controlled load keeps. Default: 0.5.
        fair_curtailment (bool): Curtail every PV system by the same share. Default: False.
        local_controls (str): frozen only. Default: 'frozen'.
        vmin (float, per unit): The lowest voltage. Default: 0.95.
        vmax (float, per unit): The highest voltage. Default: 1.05.
        limits_at (str): service: across each load and generator. all: at every bus too. Default: 'service'.
        ratings (str): Limit currents: off, normal or emergency. Default: 'off'.
        max_loading (float, a fraction): The share of its rating that a branch may carry. Default: 1.0.
        max_unbalance (float, a fraction): The largest negative over positive sequence voltage, such as 0.02.
        max_export_kw (float): The most that the source may take back.
        max_import_kw (float): The most that the source may deliver.
        groups (Mapping[str, Mapping[str, Any]]): Limits on the sum of some devices' powers, by the group's name: its elements, and any of max_kw, min_kw, max_kvar and min_kvar. The sum is what they deliver less what its loads consume, or for loads alone what they consume.
        tolerate (float, per unit): Let a limit that the feeder breaks as it stands stay broken, and get this much worse.
        source_pu (float | str, per unit): Move the source to this voltage, or to vmax.
        hour (float): Take the circuit's shapes at this hour of OpenDSS's clock, in place of the snapshot: hour 9 is point 9 of an hourly shape.
        mode (str): daily or yearly: the shapes that `hour` reads, if it has both.
        objective (str): losses (with curtailed PV), import, peak (the highest import), cost or tracking. Default: 'losses'.
        price (float): For cost: the price of a kWh at the source. Default: 1.0.
        export_price (float): For cost: what an exported kWh earns. Without it, the price.
        curtailment_cost (float): For cost: the charge for a kWh of curtailed PV. Default: 0.0.
        target_kw (float): For tracking: the real power wanted at the source.
        target_kvar (float): For tracking: the reactive power wanted at the source.
        gap (float, a fraction): The proved distance from the optimum that counts as optimal. Default: 0.001.
        recovery (str): penalty or post: how delta currents are recovered. Default: 'penalty'.
        penalty (float): The weight of the penalty on delta currents.
        rho_cap (bool): Cap the delta currents in the relaxation. Default: True.
        solver (str): The conic solver: auto, clarabel, mosek or scs. Default: 'auto'.
        elements (Mapping[str, Mapping[str, Any]]): A dict for each "class.name", which may hold * and ?; later ones override earlier. Its keys: exclude, to leave it as it stands; kw, kvar and positions, each (lowest, highest); kva; min_power_factor; cost, of a kWh generated, curtailed or shed; per_leg, for a setpoint on each leg; gang, a word shared by taps that move together.
        buses (Mapping[str, Mapping[str, Any]]): A dict by name, in place of the study file's tables `[buses."name"]`: voltage limits for one bus, or for a pattern of names. Each is a dict with any of: vmin, vmax.

    Accepted, so that one set of options serves every function, but of no effect here: format,
    decimal, dates.
    """
