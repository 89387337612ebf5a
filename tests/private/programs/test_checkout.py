"""The checkout itself: its docs' links and its benchmarks."""

import re
import sys

import pytest

import dolfinx_oaw as oaw
from dolfinx_oaw import io, maxwell, plot

from helpers.programs import PAGES, ROOT, run

pytestmark = [pytest.mark.slow, pytest.mark.complex_only]


def test_the_docs_link_to_files_that_exist_and_cover_the_api():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
    gallery = (ROOT / "docs/demos.md").read_text()
    assert [demo for demo in (ROOT / "demos").glob("demo_*") if demo.name not in gallery] == []
    reference = (ROOT / "docs/api.md").read_text()
    assert [n for m in (oaw, maxwell, io, plot) for n in m.__all__ if n not in reference] == []


def test_the_benchmark_harness_compares_answers(tmp_path):
    script = """
import sys
sys.path.insert(0, sys.argv[1])
from report import measure
from speed import check_agreement
ours, peer = (measure(name, ("L", 0.5, 3)) for name in ("galerkin", "cholesky"))
check_agreement(ours, peer)
print("They agree.", file=sys.stderr)
check_agreement(ours, peer | {"norm": 1.001 * peer["norm"]})
"""
    errors = run(tmp_path, sys.executable, "-c", script, ROOT / "benchmarks", succeeds=False)
    assert re.search(r"^They agree\.$.*^RuntimeError: The answers differ", errors, re.M | re.S)
