"""Moved."""

from xiscan.kernels.compiler.jit import Call as Call
from xiscan.kernels.compiler.jit import call_at as call_at
from xiscan.kernels.compiler.jit import compile_in_two_processes as compile_in_two_processes
from xiscan.kernels.compiler.jit import serve as serve
