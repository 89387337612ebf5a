"""A user's ``petsc_options``, applied to solvers that are created later."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from petsc4py import PETSc


class Options:
    """Options under a prefix. The user's dictionary overrules PETSc's database."""

    def __init__(self, prefix: str, values: Mapping[str, object] | None = None) -> None:
        self.prefix = prefix
        self._values = {key.lstrip("-"): value for key, value in (values or {}).items()}

    def scope(self, name: str, *inherited: str) -> "Options":
        """The options that start with ``name``; some default to their value without it."""
        given = self.given()
        values = {key: given[key] for key in inherited if key in given}
        values |= {k.removeprefix(name): v for k, v in given.items() if k.startswith(name)}
        return Options(self.prefix + name, values)

    def given(self) -> dict[str, object]:
        """All options, without the prefix."""
        database = PETSc.Options().getAll().items()
        prefix = self.prefix
        return {
            k.removeprefix(prefix): v for k, v in database if k.startswith(prefix)
        } | self._values

    def __contains__(self, key: str) -> bool:
        return key in self.given()

    def __bool__(self) -> bool:
        return bool(self.given())

    def text(self, key: str, default: str) -> str:
        """An option as a string."""
        return str(self.given().get(key, default))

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
        if method is not None:
            ksp.setType("python")
            ksp.setPythonContext(method)
        if preconditioner is not None:
            ksp.getPC().setType("python")
            ksp.getPC().setPythonContext(preconditioner)
        with self.applied(defaults):
            try:
                ksp.setFromOptions()
                ksp.setUp()
                ksp.getPC().setUpOnBlocks()
            except PETSc.Error as error:
                raise RuntimeError(
                    f"PETSc could not set up the solver {self.prefix!r} with the options "
                    f"{self.given()}. Check their names and values.\n{error}"
                ) from error
        return ksp
