"""A user's ``petsc_options``, applied to solvers that are created later."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from difflib import get_close_matches

from petsc4py import PETSc

from dolfinx_oaw._base.messages import warn

# Options of our own, and the prefixes of the solvers that take PETSc's.
_OWN = (
    *("mg_coarse_level", "mg_sweeps", "ksp_initial_guess_nonzero", "sparse_drop"),
    *("nested_preconditioner", "nested_spai_kappa", "nested_ilu_drop"),
)
_SOLVERS = (
    *("", "mg_coarse_", "mg_levels_", "mg_potentials_", "factor_", "nested_"),
    *("detail_", "detail_factor_", "reduced_", "reduced_factor_"),
)
_COMMON = ("ksp_type", "ksp_rtol", "ksp_atol", "ksp_max_it", "ksp_monitor", "pc_type")


@dataclass
class _Ledger:
    """What has become of the options, by their whole names."""

    read: set[str] = field(default_factory=set)
    solvers: set[str] = field(default_factory=set)


class Options:
    """Options under a prefix. The user's dictionary overrules PETSc's database."""

    def __init__(self, prefix: str, values: Mapping[str, object] | None = None) -> None:
        self.prefix = prefix
        self._values = {key.lstrip("-"): value for key, value in (values or {}).items()}
        self._ledger = _Ledger()

    def scope(self, name: str, *inherited: str) -> "Options":
        """The options that start with ``name``; some default to their value without it."""
        given = self.given()
        values = {key: given[key] for key in inherited if key in given}
        values |= {
            key.removeprefix(name): value
            for key, value in given.items()
            if key.startswith(name) and key != "mg_coarse_level"
        }
        self._ledger.read.update(self.prefix + key for key in inherited)
        scoped = Options(self.prefix + name, values)
        scoped._ledger = self._ledger
        return scoped

    def with_default(self, key: str, value: object) -> "Options":
        """The same options, with a value for one that the user may have left open."""
        return self if key in self else self.with_value(key, value)

    def with_value(self, key: str, value: object) -> "Options":
        """The same options, but for one."""
        other = Options(self.prefix, self._values | {key: value})
        other._ledger = self._ledger
        return other

    def given(self) -> dict[str, object]:
        """All options, without the prefix."""
        database = PETSc.Options().getAll()
        prefix = self.prefix
        found = (k for k in database if k.startswith(prefix))
        return {
            k.removeprefix(prefix): database[k]
            for k in found
            if not (prefix.endswith("mg_coarse_") and k == f"{prefix}level")
        } | self._values

    def __contains__(self, key: str) -> bool:
        return key in self.given()

    def __bool__(self) -> bool:
        return bool(self.given())

    def text(self, key: str, default: str) -> str:
        """An option as a string."""
        self._ledger.read.add(self.prefix + key)
        return str(self.given().get(key, default))

    def flag(self, key: str) -> bool:
        """An option that is on or off; as in PETSc, one with no value is on."""
        return self.text(key, "false").lower() not in ("false", "0", "no", "off")

    def number(self, key: str, default: float, lowest: float, highest: float) -> float:
        """An option as a number within bounds, whole if the default is."""
        given = self.text(key, str(default))
        try:
            value = float(given)
        except ValueError:
            value = float("nan")
        whole = isinstance(default, int)
        if not lowest <= value <= highest or (whole and not value.is_integer()):
            raise ValueError(
                f"The option {self.prefix}{key} must be {'an integer' if whole else 'a number'} "
                f"from {lowest} to {highest}, not {given!r}."
            )
        return value

    @contextmanager
    def applied(self, defaults: Mapping[str, object] | None = None) -> Iterator[None]:
        """Put the options into PETSc's database for a while, and leave it as it was."""
        database = PETSc.Options()
        before = database.getAll()
        chosen = {self.prefix + k: v for k, v in (dict(defaults or {}) | self.given()).items()}
        try:
            for key, value in chosen.items():
                database[key] = value
            yield
        finally:
            self._ledger.read.update(key for key in chosen if database.used(key))
            for key in chosen:
                if key in before:
                    database[key] = before[key] or None
                else:
                    del database[key]

    def create_ksp(
        self,
        A: PETSc.Mat,
        defaults: Mapping[str, object],
        preconditioner: object = None,
        matrix: PETSc.Mat | None = None,
        method: object = None,
    ) -> PETSc.KSP:
        """A solver, set up while its options are visible. Collective.

        Args:
            A: The operator.
            defaults: Options that hold unless the user gives others.
            preconditioner: The context of a Python preconditioner.
            matrix: What PETSc's preconditioners are built from; by default the operator.
            method: The context of a Python Krylov method.
        """
        ksp = PETSc.KSP().create(A.comm)
        ksp.setOptionsPrefix(self.prefix)
        ksp.setOperators(A, matrix)
        self._ledger.solvers.add(self.prefix)
        if method is not None:
            ksp.setType("python")
            ksp.setPythonContext(method)
        if preconditioner is not None:
            ksp.getPC().setType("python")
            ksp.getPC().setPythonContext(preconditioner)
        with self.applied(defaults):
            try:
                ksp.setFromOptions()
                # Every solver here finds a correction, and its caller judges the result.
                ksp.setInitialGuessNonzero(False)
                ksp.setErrorIfNotConverged(False)
                ksp.setUp()
                ksp.getPC().setUpOnBlocks()
            except PETSc.Error as error:
                raise RuntimeError(
                    f"PETSc could not set up the solver {self.prefix!r} with the options "
                    f"{self.given()}. Check their names and values.\n{error}"
                ) from error
        return ksp

    def warn_of_unused(self) -> None:
        """Name, once, each option that nothing has read, unless its solver has not been needed."""
        known = [*_OWN, *(solver + key for solver in _SOLVERS for key in _COMMON)]
        for key in self.given():
            name, solver = self.prefix + key, max(filter(key.startswith, _SOLVERS), key=len)
            is_petscs = key.removeprefix(solver).startswith(("ksp_", "pc_", "mat_"))
            if name in self._ledger.read or key in _OWN or PETSc.Options().used(name):
                continue
            if self.prefix + solver not in self._ledger.solvers and (
                key in known or (solver and is_petscs)
            ):
                continue
            self._ledger.read.add(name)
            near = get_close_matches(key, known, 1, 0.75)
            hint = f"Did you mean {near[0]!r}?" if near else "Check its spelling and its solver."
            warn(f"The option {key!r} was not used. {hint}")
