import itertools
import socket
import subprocess
import sys
from contextlib import closing

import pytest
from support.jobs import ENVIRONMENT, Remembering

from rdm_pyomo.analysis import workers
from rdm_pyomo.analysis.workers import Failure, Workers
from rdm_pyomo.errors import InputError


def test_results_keep_their_order_and_a_bad_job_fails_alone():
    jobs = ["slow", 1, "wrong", "slow", "deadly", 2, "refused", *range(3, 12)]
    results = list(Workers(2).map(Remembering(), jobs, len(jobs)))
    assert [job for job, _ in results] == jobs
    failures = {job: result.cause for job, result in results if isinstance(result, Failure)}
    assert failures == {
        "wrong": "ZeroDivisionError: division by zero",
        "deadly": "its worker process died, perhaps for want of memory",
        "refused": "one cause; another",
    }
    assert all(result[0] == job for job, result in results if job not in failures)


def test_jobs_are_taken_only_as_they_are_needed():
    endless = itertools.count()
    with closing(Workers(2).map(Remembering(), endless, 10**9)) as results:
        assert [job for job, _ in itertools.islice(results, 50)] == list(range(50))
    assert next(endless) <= 50 + 8


def test_a_worker_prepares_its_task_once_and_ends_when_told_to():
    seen = []
    for _, (_, done) in Workers(1).map(Remembering(), itertools.count(), 10**9, stop=lambda: len(seen) == 3):
        seen.append(done)
    assert seen == [1, 2, 3]


def test_a_script_needs_no_main_guard(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "from rdm_pyomo.analysis.workers import Workers\nprint(list(Workers(2).map(abs, [-1, -2], 2)))\n"
    )
    run = subprocess.run(
        [sys.executable, script], env=ENVIRONMENT, capture_output=True, text=True, timeout=60
    )
    assert (run.stdout, run.stderr) == ("[(-1, 1), (-2, 2)]\n", "")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [((0,), "1 or more"), ((2, "tcp://127.0.0.1:1"), "not both"), ((None, " "), "blank")],
)
def test_wrong_choices_are_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        Workers(*arguments)


def test_an_unreachable_scheduler_is_an_input_error(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(workers, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))  # ours, but not listening
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(InputError, match=f"scheduler {address}: cannot reach it"):
            list(Workers(scheduler=address).map(abs, [1], 1))


@pytest.mark.parametrize("address", ["tcp://127.0.0.1:port", "bogus://127.0.0.1:1"])
def test_a_malformed_address_is_an_input_error(address):
    pytest.importorskip("distributed")
    with pytest.raises(InputError, match="give an address like"):
        list(Workers(scheduler=address).map(abs, [1], 1))


def test_a_scheduler_needs_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match='needs the "cluster" extra'):
        list(Workers(scheduler="tcp://127.0.0.1:1").map(abs, [1], 1))
