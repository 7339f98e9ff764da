import pytest

from . import weekly


@pytest.fixture(scope="session", params=weekly.PLACES)
def stores_fit(request, tmp_path_factory):
    return weekly.sampled(request.param, tmp_path_factory.mktemp(request.param))
