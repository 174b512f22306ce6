import os

import pytest

from fbdist.runtime.embedded import embedded_ray

# Set here too, so that pytest is safe when it is run without scripts/isolated.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"


@pytest.fixture(scope="session")
def shared_ray():
    """One Ray for all tests, as it takes seconds to start. A run with `workers` of 1 or 2 then uses it."""
    with embedded_ray(2):
        yield
