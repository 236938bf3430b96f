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
from dss_opf.opendss.run.process import call
from dss_opf.opendss.run.replay import open_replay
from dss_opf.opendss.run.setpoint_script import run_setpoint_script
from dss_opf.opendss.script.prepared import prepare
from dss_opf.pipeline.snapshot import react
from dss_opf.problem.problem import build_problem
from dss_opf.problem.setpoint_table import read_setpoints
from dss_opf.problem.study import Study
from dss_opf.problem.violation import fault
from dss_opf.studies.inputs import PathLike, feeder_notes
from dss_opf.studies.review import Review
from dss_opf.verify.caveats import state_notes, tolerated_notes
from dss_opf.verify.judge import judge
from dss_opf.verify.screening import applicable, completed


def validate_setpoints(feeder: Feeder, source: PathLike | pd.DataFrame, study: Study) -> Review:
    """OpenDSS's verdict on a table of setpoints, or on a script that sets them."""
    if not isinstance(source, str | os.PathLike | pd.DataFrame):
        raise InputError(f"Setpoints are a path or a DataFrame, not a {type(source).__name__}.")
    network = feeder.network
    given = source if isinstance(source, pd.DataFrame) else Path(source)
    if "min_load_share" not in study.model_fields_set:
        # Half is where our own solver stops shedding, not where a load does.
        study = study.model_copy(update={"min_load_share": 0.0})
    script = prepare(given) if isinstance(given, Path) and given.suffix.lower() == ".dss" else None
    live = study.local_controls == "live"
    notes: list[str] = []
    if script:
        # Held, the controls leave only what the script itself changes.
        with open_replay(feeder) as replay:
            replay.freeze()
            setpoints, reading = call(replay, run_setpoint_script, script, live=live)
        usable, faults = applicable(network, setpoints)
        delivered = reading.delivered_kva[usable[np.isnan(setpoints.position)]]
        setpoints, reading = setpoints.take(usable), replace(reading, delivered_kva=delivered)
    else:
        setpoints, notes = read_setpoints(given, study.decimal)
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
    problem = asked = build_problem(network, study, setpoints)
    if study.tolerate is not None:
        with open_replay(feeder) as replay:
            problem = asked.tolerating(replay.as_it_stands([]), study.tolerate)
        notes += tolerated_notes(study, problem.limits.tolerated(asked.limits))
    unsettled = any(found.kind == "hunting" for found in faults)
    predicted = None if unsettled else predict(network, setpoints, reading.v_pu)
    if predicted is None and reading.converged and not unsettled:
        message = "converges, but the feeder as imported has no power flow at these setpoints."
        faults.append(fault("prediction", "OpenDSS", message))
    verdict = judge(problem, setpoints, reading, predicted, faults)
    if not len(setpoints):
        notes.append("No setpoint was applied, so the feeder is judged as it stands.")
    if not live and (network.devices.governed.any() or network.regulators):
        notes.append(
            "The feeder's own controls were held where they stood. --local-controls live lets "
            "them react to the setpoints."
        )
    if reading.converged:
        notes += state_notes(problem, study, setpoints, reading.v_pu, feeder.opendss_v_pu)
    feeder = replace(feeder, notes=(*feeder_notes(feeder, study), *notes))
    files = script.files if script else (given,) if isinstance(given, Path) else ()
    return Review(
        **vars(verdict),
        feeder=feeder,
        _study=study,
        _problem=problem,
        _reading=reading,
        _predicted_v_pu=predicted,
        _files=files,
    )


def predict(network: Network, setpoints: Setpoints, witness_v_pu: ndarray) -> ndarray | None:
    """Every node's voltage at some setpoints, by our own power flow, if it has a solution."""
    grid = Grid.of(network, setpoints.positions).at(setpoints.positions)
    loading = loading_with(network, setpoints)
    for start in (None, witness_v_pu[grid.kept]):
        with suppress(NoPowerFlow):
            return nearest_flow(
                solve_flow(grid, loading, start)[0], loading, witness_v_pu
            ).node_v_pu
    return None
