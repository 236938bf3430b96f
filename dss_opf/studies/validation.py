"""Validate anybody's setpoints."""

from __future__ import annotations

import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from numpy import ndarray

from dss_opf.errors import InputError, NoPowerFlow
from dss_opf.network.feeder import Feeder, Network
from dss_opf.network.grid import Grid
from dss_opf.network.powerflow import nearest_flow, solve_flow
from dss_opf.network.setpoints import Setpoints, loading_with
from dss_opf.notes import Caveat
from dss_opf.opendss.run.process import call
from dss_opf.opendss.run.replay import open_replay
from dss_opf.opendss.run.setpoint_script import run_setpoint_script
from dss_opf.opendss.script.prepared import Script, prepare
from dss_opf.pipeline.snapshot import react
from dss_opf.problem.problem import build_problem, with_terms_read
from dss_opf.problem.problem_notes import user_term_notes
from dss_opf.problem.setpoint_table import setpoint_table, setpoints_of
from dss_opf.problem.study import AnyStudy, Study
from dss_opf.problem.validation_options import VALIDATION_DEFAULTS
from dss_opf.problem.violation import fault
from dss_opf.studies.inputs import PathLike, feeder_notes
from dss_opf.studies.review import Review
from dss_opf.tables.table import Table
from dss_opf.verify.caveats import state_notes, tolerated_notes
from dss_opf.verify.judge import judge
from dss_opf.verify.screening import applicable, completed

NO_POWER_FLOW = fault(
    "prediction",
    "OpenDSS",
    "converges, but the feeder as imported has no power flow at these setpoints.",
)
NOTHING_SET = "No setpoint was applied, so the feeder is judged as it stands."
HELD = (
    "The feeder's own controls were held where they stood. --local-controls live lets "
    "them react to the setpoints."
)


def open_setpoints(source: PathLike | pd.DataFrame, decimal: str | None) -> Table | Script:
    """A table of setpoints, or a script that sets them."""
    if isinstance(source, pd.DataFrame):
        return setpoint_table(source, decimal)
    if not isinstance(source, str | os.PathLike) or "\n" in str(source):
        given = "text" if isinstance(source, str) else f"a {type(source).__name__}"
        raise InputError(
            f"Setpoints are a path or a DataFrame, not {given}. Of a result, give its setpoints."
        )
    path = Path(source)
    return prepare(path) if path.suffix.lower() == ".dss" else setpoint_table(path, decimal)


def shedding_freely(study: AnyStudy) -> AnyStudy:
    """The study with a validation's defaults for the options that were not given."""
    given = study.model_fields_set
    return study.model_copy(update={k: v for k, v in VALIDATION_DEFAULTS.items() if k not in given})


def validate_setpoints(feeder: Feeder, given: Table | Script, study: Study) -> Review:
    """OpenDSS's verdict on the setpoints of one instant."""
    network, study = feeder.network, shedding_freely(study)
    script = given if isinstance(given, Script) else None
    live = study.local_controls == "live"
    notes: list[str] = []
    if isinstance(given, Script):
        # Held, the controls leave only what the script itself changes.
        with open_replay(feeder) as replay:
            replay.freeze()
            setpoints, reading = call(replay, run_setpoint_script, given, live=live)
        usable, faults = applicable(network, setpoints)
        delivered = reading.delivered_kva[usable[np.isnan(setpoints.position)]]
        setpoints, reading = setpoints.take(usable), replace(reading, delivered_kva=delivered)
    else:
        setpoints, notes = setpoints_of(given), given.notes
        usable, faults = applicable(network, setpoints)
        setpoints = completed(network, setpoints.take(usable))
    if live:
        with open_replay(feeder) as replay:
            reaction, unsettled_by = react(replay, setpoints, script)
        setpoints, network, reading = reaction.setpoints, reaction.network, reaction.reading
        faults += unsettled_by
    elif not script:
        with open_replay(feeder) as replay:
            replay.freeze()
            reading = replay.run(setpoints)
    study = with_terms_read(network, study, setpoints, [feeder.script.hour])
    problem = asked = build_problem(network, study, setpoints)
    if study.tolerate is not None:
        with open_replay(feeder) as replay:
            problem = asked.tolerating(replay.as_it_stands([]), study.tolerate)
        notes += tolerated_notes(study, problem.limits.tolerated(asked.limits))
    unsettled = any(found.kind == "hunting" for found in faults)
    predicted = None if unsettled else predict(network, setpoints, reading.v_pu)
    if predicted is None and reading.converged and not unsettled:
        faults.append(NO_POWER_FLOW)
    verdict = judge(problem, setpoints, reading, predicted, faults)
    notes += user_term_notes(problem, study)
    if not len(setpoints):
        notes.append(NOTHING_SET)
    if not live and (network.devices.governed.any() or network.regulators):
        notes.append(HELD)
    if isinstance(given, Table) and "step" in given and len(given):
        notes.append(_one_step_note(given.text("step")[0], study))
    if reading.converged:
        notes += state_notes(problem, study, setpoints, reading.v_pu, feeder.opendss_v_pu)
    feeder = replace(feeder, notes=(*feeder_notes(feeder, study), *notes))
    files = given.files if isinstance(given, Script) else (Path(given.name),) * given.is_file
    return Review(
        **vars(verdict),
        feeder=feeder,
        _study=study,
        _problem=problem,
        _reading=reading,
        _predicted_v_pu=predicted,
        _files=files,
    )


def _one_step_note(step: str, study: Study) -> str:
    """A caveat, unless `--hour` chose the instant: the step's own loads and sun were not played."""
    told = f"All rows have step {step}, so they were judged as one instant"
    remedy = "For a schedule, give --steps"
    if study.hour is not None:
        return f"{told}, at hour {study.hour:g}. {remedy}."
    return Caveat(
        f"{told}: the script's own, not that step's loads and sun. {remedy}; for another "
        "instant, --hour."
    )


def predict(
    network: Network, setpoints: Setpoints, witness_v_pu: ndarray, grid: Grid | None = None
) -> ndarray | None:
    """Every node's voltage at some setpoints, by our own power flow, if it has a solution.

    A schedule brings the network's `grid`, and starts at the witness, which halves its work.
    """
    order = -1 if grid else 1
    grid = (grid or Grid.of(network, setpoints.positions)).at(setpoints.positions)
    loading = loading_with(network, setpoints)
    for start in (None, witness_v_pu[grid.kept])[::order]:
        with suppress(NoPowerFlow):
            return nearest_flow(
                solve_flow(grid, loading, start)[0], loading, witness_v_pu
            ).node_v_pu
    return None
