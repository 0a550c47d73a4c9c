"""What the preconditioners share: options and nested solvers."""

from collections.abc import Sequence

from petsc4py import PETSc

from mcsflow.backend.lifetimes import Context


class Preconditioner(Context):
    """The context of a PETSc PC of type python."""

    def install(self, pc: PETSc.PC) -> PETSc.PC:
        """Make this the preconditioner that `pc` applies."""
        pc.setType(PETSc.PC.Type.PYTHON)
        pc.setPythonContext(self)
        return pc


def choice(pc: PETSc.PC, name: str, allowed: Sequence[str], default: str | None = None) -> str:
    """The option `name` of `pc`. Without a `default`, that is the first allowed value."""
    value = PETSc.Options(pc.getOptionsPrefix()).getString(name, default or allowed[0])
    if value not in allowed:
        raise ValueError(
            f"The option {pc.getOptionsPrefix() or ''}{name} is {value!r}: "
            f"use one of {', '.join(allowed)}."
        )
    return value


def nested_pc(parent: PETSc.PC, prefix: str) -> PETSc.PC:
    """A new PC, with its options under those of `parent`."""
    pc = PETSc.PC().create(parent.comm)
    pc.incrementTabLevel(1, parent)
    pc.setOptionsPrefix((parent.getOptionsPrefix() or "") + prefix)
    return pc


def view_nested(viewer: PETSc.Viewer, title: str, part: PETSc.Object) -> None:
    viewer.printfASCII(f"{title}:\n")
    viewer.pushASCIITab()
    part.view(viewer)
    viewer.popASCIITab()
