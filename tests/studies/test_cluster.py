import shutil
import subprocess
import sys

import meshio
import pytest
from nils_command import (
    LSHAPE,
    csv_rows,
    history,
    nils,
    problem_file,
    sets,
    start_nils,
    summary,
    visible_files,
    wait_for,
)

distributed = pytest.importorskip("distributed")


@pytest.fixture
def scheduler():
    with distributed.LocalCluster(
        n_workers=0, host="127.0.0.1", processes=True, dashboard_address="127.0.0.1:0"
    ) as cluster:
        yield cluster.scheduler_address


@pytest.fixture
def start_worker(scheduler):
    workers = []

    def start(folder):
        folder.mkdir()
        command = [sys.executable, "-m", "distributed.cli.dask_worker", scheduler]
        command += ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
        command += ["--no-nanny", "--nthreads", "1", "--local-directory", folder]
        workers.append(subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL))
        return workers[-1]

    yield start
    for worker in workers:
        worker.kill()
        worker.wait()


def test_a_sweep_outlives_a_worker_and_needs_no_shared_files(tmp_path, scheduler, start_worker):
    source, out = tmp_path / "source", tmp_path / "out"
    text = LSHAPE.replace("shape: lshape", "file: plate.xdmf")
    spec = problem_file(source, text.replace("max_levels: 6", "max_elements: 5000"))
    points = [[0.0, 0, 0], [2, 0, 0], [2, 1, 0], [0, 1, 0]]
    meshio.write_points_cells(source / "plate.xdmf", points, [("triangle", [[0, 1, 2], [0, 2, 3]])])
    nils("run", spec, "-o", tmp_path / "local", *sets(equation__c=3))

    vary = ["--vary", "equation.c=0,1,2,3,4,5"]
    sweep = start_nils("sweep", spec, "-o", out, *vary, "-j", 1, "--scheduler", scheduler)
    try:
        with distributed.Client(scheduler, set_as_default=False) as client:

            def count_tasks(dask_scheduler):
                return len(dask_scheduler.tasks)

            wait_for(lambda: client.run_on_scheduler(count_tasks) >= 8, sweep)
        shutil.rmtree(source)
        doomed = start_worker(tmp_path / "first")
        start_worker(tmp_path / "second")
        wait_for(lambda: list((tmp_path / "first").glob("*/*/*/problem.yaml")), sweep)
        doomed.kill()
        log = sweep.communicate(timeout=300)[1]
    finally:
        sweep.kill()
    assert sweep.returncode == 0, log
    assert "no workers yet" in log
    rows = csv_rows(out / "sweep.csv")
    assert [row["status"] for row in rows] == ["done"] * 6
    assert history(out / rows[3]["directory"]) == history(tmp_path / "local")
    assert visible_files(out / rows[3]["directory"]) == visible_files(tmp_path / "local")

    nils("sweep", tmp_path / "local/problem.yaml", "-o", out, *vary, "-j", 1)
    assert summary(out)["reused"] == 6
