"""Run independent tasks on Dask. Workers get the job and return parts, so they share no disk."""

from __future__ import annotations

import inspect
import logging
import multiprocessing
import os
import pickle
import secrets
import tempfile
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib.metadata import version
from itertools import count, islice
from typing import Any, TypeVar

from dss_opf.errors import InputError
from dss_opf.pipeline.plan import State
from dss_opf.pipeline.stages import one_thread
from dss_opf.problem import objectives
from dss_opf.problem.series import SeriesStudy
from dss_opf.studies.series.job import Job
from dss_opf.studies.series.parts import Part
from dss_opf.studies.series.runner import Runner

Value = TypeVar("Value")
# Runs tasks, and gives their results as they are finished.
Cluster = Callable[[Iterable[Callable[[Any], Value]]], Iterator[Value]]

LOOPBACK = "127.0.0.1"
# A running scheduler answers at once, so a wrong address fails soon. Workers may still be starting.
CONNECT_S, FIRST_WORKER_S = 10, 60
# Blocks in hand for each thread: enough to keep it busy, and few enough to bound the memory.
BLOCKS_AHEAD = 3
_RESUME = "Run the same command again to go on from the steps that are kept in --out."
# Ctrl-C reaches every process of a terminal. We stop the workers ourselves, without tracebacks.
_IGNORE_CTRL_C = "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"
_HOST_ENGINE = "from dss_opf.opendss.run.process import host_engine; host_engine({!a})"
_LOCAL_SETTINGS = {
    # Dask has the allocator return every freed array to the system, which doubles a step's cost.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.tick.interval": "500ms",
}
_worker = threading.local()


def run_task(token: str, opener: bytes, task: bytes) -> Any:
    """On a worker: run a task. Each thread keeps its circuits while the job stays the same."""
    runner, known = getattr(_worker, "held", (None, None))
    _worker.held = None, None
    if known != token:
        if runner:
            runner.close()
        one_thread()
        objectives.sent.objectives, opening = pickle.loads(opener)
        runner = opening()
    assert runner
    try:
        result = pickle.loads(task)(runner)
    except BaseException:
        runner.close()
        raise
    _worker.held = runner, token
    return result


def _block(steps: range, state: State, runner: Runner) -> list[Part]:
    return list(runner.run(steps, state, lambda: None))


def run_on_cluster(job: Job, blocks: Iterator[tuple[range, State]]) -> Generator[Part]:
    """The parts of all the blocks of a series, as they are finished."""
    with open_cluster(job.study, partial(Runner, job)) as cluster:
        for parts in cluster(partial(_block, steps, state) for steps, state in blocks):
            yield from parts


@contextmanager
def open_cluster(study: SeriesStudy, opener: Callable[[], Any]) -> Iterator[Cluster[Any]]:
    """The study's workers. Each hands its tasks what `opener` gave it, and closes that later."""
    try:
        import distributed
    except ImportError:
        raise InputError(
            '--workers and --scheduler need Dask. In the clone, run: pip install ".[cluster]"'
        ) from None
    from distributed.comm import CommClosedError

    def results(tasks: Iterable[Callable[[Any], Value]]) -> Iterator[Value]:
        running, left = distributed.as_completed(loop=client.loop), iter(tasks)
        try:
            while True:
                threads = max(sum(client.nthreads().values()), study.workers)
                for task in islice(left, max(BLOCKS_AHEAD * threads - running.count(), 0)):
                    key = f"dss-opf-steps-{token}-{(number := next(numbers))}"
                    given = token, shared, pickle.dumps(task)
                    running.add(client.submit(run_task, *given, key=key, priority=-number))
                if running.is_empty():
                    return
                yield next(running).result()
        except distributed.KilledWorker:
            raise InputError(
                "The workers died again and again, for want of memory or by a crash of OpenDSS, "
                f"which a run in one process would explain. {_RESUME}"
            ) from None
        except (CancelledError, CommClosedError, OSError):
            raise InputError(f"The connection to the scheduler was lost. {_RESUME}") from None

    sent = _with_objective(study.objective, opener)
    with _client(study) as client:
        # As a task's result, not as scattered data, the job outlasts the worker that holds it.
        token, numbers = secrets.token_hex(8), count()
        shared = client.submit(bytes, sent, key=f"dss-opf-job-{token}")
        yield results


def _with_objective(name: str, opener: Callable[[], Any]) -> bytes:
    """A job for the workers. An objective that a user registered goes as code, not by its name."""
    import cloudpickle

    function = objectives.OBJECTIVES[name]
    home = inspect.getmodule(getattr(function, "func", function))
    # A worker has no copy of the user's own files.
    by_value = home and home.__name__.partition(".")[0] not in ("dss_opf", "__main__")
    with ExitStack() as stack:
        if home and by_value and home.__name__ not in cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(home)
            stack.callback(cloudpickle.unregister_pickle_by_value, home)
        try:
            return bytes(cloudpickle.dumps(({name: function}, opener)))
        except (pickle.PicklingError, TypeError) as error:
            raise InputError(
                f"The objective '{name}' cannot be sent to the workers: {error}. Let it use only "
                "numbers and arrays from outside itself, or leave out workers."
            ) from None


@contextmanager
def _client(study: SeriesStudy) -> Iterator[Any]:
    import dask
    import distributed

    if getattr(multiprocessing.current_process(), "_inheriting", False):
        raise SystemExit(1)  # A worker is running the user's script. Its parent will say so.
    address = study.scheduler
    with ExitStack() as stack:
        if address is None:
            scratch = tempfile.TemporaryDirectory(prefix="dss-opf-", ignore_cleanup_errors=True)
            folder = stack.enter_context(scratch)
            stack.enter_context(dask.config.set(_LOCAL_SETTINGS, temporary_directory=folder))
            stack.callback(_restore_environment, dict(os.environ))
            try:
                cluster = distributed.LocalCluster(
                    n_workers=study.workers,
                    threads_per_worker=1,
                    processes=True,
                    host=LOOPBACK,
                    dashboard_address=f"{LOOPBACK}:0",
                    scheduler_kwargs={"dashboard": False},
                    worker_dashboard_address=None,
                    memory_limit=0,
                    preload=[_IGNORE_CTRL_C, _HOST_ENGINE.format(folder)],
                    silence_logs=logging.CRITICAL,
                )
            except RuntimeError as error:
                raise InputError(
                    f"The workers did not start ({error}). Each one imports your script, so put "
                    'the call that has workers under: if __name__ == "__main__":'
                ) from None
            stack.enter_context(cluster)
            yield stack.enter_context(distributed.Client(cluster, set_as_default=False))
            return
        try:
            client = distributed.Client(address, timeout=CONNECT_S, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"No Dask scheduler answers at {address} ({str(error).splitlines()[0]}). "
                "Start one with `dask scheduler`, or correct --scheduler."
            ) from None
        stack.enter_context(client)
        _check_workers(client, address)
        yield client


def _restore_environment(before: dict[str, str]) -> None:
    """Dask sets its workers' variables in the caller's own process."""
    for name in os.environ.keys() - before.keys():
        del os.environ[name]


def _check_workers(client: Any, address: str) -> None:
    try:
        client.wait_for_workers(1, timeout=FIRST_WORKER_S)
    except TimeoutError:
        raise InputError(
            f"The scheduler at {address} has no workers. Start some with `dask worker {address}`."
        ) from None
    ours = version("dss-opf")
    for worker, theirs in client.run(version, "dss-opf", on_error="return").items():
        if theirs != ours:
            found = f"dss-opf {theirs}" if isinstance(theirs, str) else "no dss-opf"
            raise InputError(f"The worker at {worker} has {found}. Install dss-opf {ours} there.")
