"""The same sweep gives the same numbers on any workers."""

from functools import partial

import joblib
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import pulsebook as pb
from pulsebook.experiments import Case, load, sweep, told_pulse


def run(**options):
    def blas_threads(phi, y, model):
        assert {pool["num_threads"] for pool in threadpool_info()} == {1}
        return phi.T @ y

    model = pb.PulseModel(32, n_spikes=2, pulse_size=3)
    methods = {
        "local": blas_threads,
        "lambda": lambda phi, y, model, rng: rng.standard_normal(model.shape),
        "partial": partial(pb.recovery.cosamp, max_iter=2),
        "oracle": told_pulse(lambda phi, y, model, pulse: np.resize(pulse, model.shape)),
        "broken": lambda phi, y, model: y,
    }
    cases = [model, Case(model, lambda rng: model.sample(rng), snr_db=10)]
    with pytest.warns(RuntimeWarning, match="broken failed in 12 trial"):
        return sweep(methods, cases, [6, 12], n_trials=3, progress=False, **options)


def assert_same_as_serial(result):
    serial = run()
    np.testing.assert_array_equal(result.nmse, serial.nmse)
    assert result.failures == serial.failures
    assert {failure.method for failure in result.failures} == {"broken"}


def test_serial_trials_use_one_thread_and_give_the_others_back():
    with threadpool_limits(2):
        before = threadpool_info()
        assert_same_as_serial(run())
        assert threadpool_info() == before


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_two_workers(backend, tmp_path):
    with joblib.parallel_config(backend=backend):
        assert_same_as_serial(run(n_jobs=2, store=tmp_path / "sweep.jsonl"))
    assert_same_as_serial(load(tmp_path / "sweep.jsonl"))


def test_a_backend_that_returns_only_lists():
    class Lists(joblib.parallel.ThreadingBackend):
        supports_return_generator = False

    with joblib.parallel_config(backend=Lists(), n_jobs=2):
        assert_same_as_serial(run())


def test_dask_cluster(tmp_path):
    distributed = pytest.importorskip("distributed")
    store = tmp_path / "sweep.jsonl"
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=tmp_path,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        with joblib.parallel_config(backend="dask"):
            result = run(store=store)
        executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(executed.values()) == 12
    assert_same_as_serial(result)
    assert_same_as_serial(load(store))
