import os

import pytest
from hypothesis import HealthCheck, settings

from r_compat import RSetupError
from r_compat.bridge import shared_session
from tests.samples import sample

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture
def counts():
    return sample("poisson")


def _absent(reason):
    (pytest.fail if os.environ.get("PYSOR_REQUIRE_R") else pytest.skip)(reason)


@pytest.fixture(scope="session")
def r():
    session = shared_session()
    try:
        session.run("1")
    except RSetupError as error:
        _absent(str(error))
    return session


@pytest.fixture(scope="session")
def r_package(r):
    def need(name):
        if not r.has_package(name):
            _absent(f"the R package {name} is not installed")

    return need


@pytest.fixture(scope="session")
def r_sor(r):
    if not r.has_package("SOR"):
        pytest.skip("the R package SOR is not installed (python -m r_compat setup)")
    return r
