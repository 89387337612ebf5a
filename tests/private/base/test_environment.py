"""The settings and versions that the package checks as it loads."""

import dolfinx
import numba
import pytest

from dolfinx_oaw._base.environment import load_dolfinx

pytestmark = pytest.mark.parallel


def test_numba_without_its_compiler(monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    with pytest.raises(ImportError, match="Unset NUMBA_DISABLE_JIT"):
        load_dolfinx()


def test_an_untested_version_of_dolfinx(monkeypatch):
    monkeypatch.setattr(dolfinx, "__version__", "0.12.0.dev0")
    with pytest.warns(UserWarning, match="0.12.0.dev0"):
        load_dolfinx()


def test_a_version_of_dolfinx_that_is_too_old(monkeypatch):
    monkeypatch.setattr(dolfinx, "__version__", "0.9.0")
    with pytest.raises(ImportError, match="a complex build.*found 0.9.0"):
        load_dolfinx()
