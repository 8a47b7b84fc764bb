import pytest

from pymc_twostage.compat import without_c_compiler


@pytest.fixture(autouse=True)
def in_python():
    """Each graph here runs once or twice, and PyMC 5 would call g++ to fold its constants."""
    with without_c_compiler():
        yield
