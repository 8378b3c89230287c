import pytest

import pyomo_ident as pi


@pytest.fixture(params=["stencil", "general"])
def mesh(request):
    return pi.Mesh(route=request.param)


@pytest.fixture(params=["stencil", "general"])
def route(request):
    return request.param
