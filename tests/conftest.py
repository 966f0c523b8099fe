from contextlib import contextmanager
from pathlib import Path

import dask
import numpy as np
import pytest
from helpers import EFFORT
from hypothesis import HealthCheck, settings

import xwave  # noqa: F401

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=60 * EFFORT, database=None,
    suppress_health_check=list(HealthCheck),
)  # fmt: skip
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    for item in items:
        if "thorough" in item.keywords and EFFORT == 1:
            item.add_marker(pytest.mark.skip("it takes minutes; `make thorough` runs it"))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def real():
    """The path of a real data file, which the repository does not ship."""

    def find(name):
        path = Path(__file__).parents[2] / "shared" / "data" / name
        if not path.exists():
            pytest.skip(f"the real file {name} is not beside this checkout")
        return path

    return find


@pytest.fixture
def no_compute():
    def refuse(*args, **kwargs):
        raise AssertionError("something was computed")

    return lambda: dask.config.set(scheduler=refuse)


@contextmanager
def _two_workers(default):
    from distributed import Client, LocalCluster

    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    scheduler = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, scheduler_kwargs=scheduler, **loopback
        ) as workers,
        Client(workers, set_as_default=default) as client,
    ):
        yield client


@pytest.fixture(scope="session")
def shared_cluster():
    with _two_workers(False) as client:
        yield client


@pytest.fixture
def cluster(shared_cluster):
    """Worker processes that run every graph of the test."""
    with shared_cluster.as_current(), dask.config.set(scheduler=shared_cluster.get):
        yield shared_cluster


@pytest.fixture
def own_cluster():
    """The same, for a test that harms them."""
    with _two_workers(True) as client:
        yield client


@pytest.fixture
def here(tmp_path, monkeypatch):
    """Work in an empty folder."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(scope="session")
def s3_server():
    import logging

    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
        server.start()
        yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
        server.stop()


@pytest.fixture
def s3(s3_server):
    """Arguments for an empty ``s3://bucket`` on a loopback server."""
    import s3fs

    options = {"key": "test", "secret": "test", "endpoint_url": s3_server}
    options["client_kwargs"] = {"region_name": "eu-west-1"}
    fs = s3fs.S3FileSystem(**options)
    fs.mkdir("bucket")
    yield {"storage_options": options}
    fs.invalidate_cache()
    for name in fs.find("bucket"):
        fs.rm_file(name)
    fs.rmdir("bucket")
