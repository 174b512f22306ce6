import os
from unittest import mock

import pytest
from support import s3
from support.memory_s3 import MemoryS3

from fbdist.runtime.embedded import embedded_ray

# Set here too, so that pytest is safe when it is run without scripts/isolated.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
# Workers import the tests' own kinds of work.
os.environ["PYTHONPATH"] = os.pathsep.join(
    filter(None, [os.environ.get("PYTHONPATH"), os.path.dirname(__file__)])
)


def pytest_collection_modifyitems(items):
    """The longest file first, so that no core idles at the end."""
    items.sort(key=lambda item: item.path.name != "test_cluster.py")


@pytest.fixture(scope="session", autouse=True)
def without_waiting_for_the_disk():
    """It would take a fifth of the time, and no test cuts the power. Other processes still wait."""
    with mock.patch("os.fsync", lambda descriptor: None):
        yield


@pytest.fixture(scope="session", autouse=True)
def without_the_users_viewer_key(tmp_path_factory):
    with mock.patch.dict(os.environ, XDG_STATE_HOME=str(tmp_path_factory.mktemp("state"))):
        yield


@pytest.fixture(scope="session")
def shared_ray():
    """One Ray for all tests, as it takes seconds to start. A run with `workers` of 1 or 2 then uses it."""
    with embedded_ray(2):
        yield


@pytest.fixture(scope="session")
def s3_endpoint():
    with s3.s3_server() as endpoint:
        yield endpoint


@pytest.fixture
def proxy(s3_endpoint):
    """What fbdist takes for S3 during the test."""
    with s3.Proxy(s3_endpoint) as proxy, s3.s3_environment(proxy.url):
        yield proxy


@pytest.fixture
def memory_s3():
    """A proxy before a bucket in memory, its `target`, which any bucket's name reaches."""
    with s3.Proxy(MemoryS3()) as proxy, s3.s3_environment(proxy.url):
        yield proxy


@pytest.fixture
def bucket(s3_endpoint, proxy):
    """The URL of an empty bucket."""
    return s3.new_bucket(s3_endpoint)
