# Every target sets up what it needs; FROM=conda or FROM=wheels chooses how. See docs/install.md.
SHELL := bash
.PHONY: env demo test test-more test-long test-serial test-parallel test-real test-oldest \
	test-release test-image lint bench bench-rf bench-spaces paper

# Runs the rest of the line with that Python, and its mpiexec, first on the PATH.
with = . containers/activate.sh $(1) $(2) &&
COMPLEX = $(call with,complex,test)
# The build that test-parallel runs on.
SCALARS ?= complex
PYTEST = "$$python" -m pytest -q -p no:cacheprovider $(ARGS)
QUICK = not slow and not long
JOBS ?= 2
# Left out on two ranks and on the real build, for time. With SPARED=slow, they run there too.
SPARED ?= long

# Three ranks are slow on two cores, so they run the tests where a third, or empty, rank matters.
THREE_RANKS ?= -k "without_cells or ranks_agree or no_free_dofs or components_equal or tags_reach \
	or on_one_rank or submesh or resistive_sheet or interior_sheet or nothing_uses or read_back or whole_field \
	or broken_assembler or refused_on_every_rank or (kernels_of_boxes and N1curl-1)"
# A waiting rank of MPICH 4 otherwise keeps its core from the third, which is many times as slow.
YIELDING = MPIR_CVAR_ENABLE_HEAVY_YIELD=1 MPIR_CVAR_POLLS_BEFORE_YIELD=10

export OMP_NUM_THREADS ?= 1
export OPENBLAS_NUM_THREADS ?= 1
# Open MPI otherwise refuses root, and more ranks than cores.
export OMPI_ALLOW_RUN_AS_ROOT ?= 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM ?= 1
export PRTE_MCA_rmaps_default_mapping_policy ?= :oversubscribe
export OMPI_MCA_rmaps_base_oversubscribe ?= 1

env:
	@$(COMPLEX) echo "Ready: $$python"

demo:
	@$(COMPLEX) "$$python" demos/demo_l_bend.py $(ARGS)

test:
	@$(COMPLEX) $(PYTEST) -n $(JOBS) -m "$(QUICK)"

# All that `make test` leaves out on this build.
test-more: test-long
	@$(MAKE) --no-print-directory test-parallel

test-long:
	@$(COMPLEX) $(PYTEST) -m "not ($(QUICK))"

test-serial:
	@$(COMPLEX) $(PYTEST)

# The first failure on any rank ends a run: see tests/conftest.py.
test-parallel:
	@$(call with,$(SCALARS),test) mpiexec -n 2 $(PYTEST) -m "parallel and not $(SPARED)"
	@$(call with,$(SCALARS),test) $(YIELDING) mpiexec -n 3 $(PYTEST) -m parallel $(THREE_RANKS)

test-real:
	@$(call with,real,test) $(PYTEST) -m "not slow and not $(SPARED)"

# With the oldest versions that pyproject.toml allows.
test-oldest:
	@$(call with,oldest,test) $(PYTEST) -m "$(QUICK)"

# The public tests of the commit REF against today's package. With ARGS="-m ''", the long ones too.
test-release:
	$(if $(REF),,$(error Name the release's commit: make test-release REF=commit))
	@$(COMPLEX) cd tests && "$$python" -m release "$(REF)" -q -p no:cacheprovider -n $(JOBS) \
		-m "$(QUICK)" $(ARGS)

# Builds the demo image and runs demos in it. It needs no DOLFINx here.
test-image:
	@containers/test-image.sh

lint:
	@$(call with,complex,lint) ruff check . && ruff format --check . && "$$python" -m mypy \
		&& lint-imports --no-cache --no-logo

bench:
	@$(call with,complex,bench) "$$python" benchmarks/speed.py $(ARGS)

bench-rf:
	@$(COMPLEX) "$$python" benchmarks/rf.py $(ARGS)

bench-spaces:
	@$(COMPLEX) "$$python" benchmarks/spaces.py $(ARGS)

paper:
	@$(COMPLEX) "$$python" benchmarks/paper.py $(ARGS)
