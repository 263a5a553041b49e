import pytest

import torchstable as ts


@pytest.fixture(params=["reference", "cpu"])
def backend(request):
    with ts.use_backend(request.param):
        yield request.param
