"""Gene panels: ξ′ of several genes together, forward selection, and its cross-validation."""


def compile_kernels() -> None:
    """Compile, or load, every form of the panel kernels that a run can need."""
    from xiscan.scoring.panel.selection import run_every_kernel

    run_every_kernel()
