"""As a program: scan with Numba's ordinary compiler, and refuse any use of a pointer's type."""

import sys

import numpy as np
from llvmlite import ir


def strict_methods():
    """For LLVM's builder. They fail if xiscan leaves the type of an item to its pointer."""

    def strict(method, keyword):
        def checked(*arguments, **keywords):
            is_ours = sys._getframe(1).f_globals["__name__"].startswith("xiscan.")
            assert keyword in keywords or not is_ours, f"{method.__name__} needs a typed pointer"
            return method(*arguments, **keywords)

        return checked

    if not hasattr(ir.PointerType, "is_opaque"):
        return {}
    needed = {"load": "typ", "gep": "source_etype"}
    return {name: strict(getattr(ir.IRBuilder, name), word) for name, word in needed.items()}


def numbers():
    from tests.scoring.helpers import score, varied_genes

    rng = np.random.default_rng(0)
    genes = np.asfortranarray(varied_genes(rng, 300))
    return score(genes, rng.integers(-1, 3, 300), test="wald", ci=None)


if __name__ == "__main__":
    sys.modules["xiscan.kernels.compiler.shortcuts"] = None  # so that it cannot be imported
    for name, method in strict_methods().items():
        setattr(ir.IRBuilder, name, method)
    np.savez(sys.argv[1], **numbers())
