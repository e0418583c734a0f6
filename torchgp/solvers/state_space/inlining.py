"""Compiled functions that exist only to be inlined. Importing this module imports numba.

numba optimises each function on its own first. Where LLVM then unrolls a loop of unknown length, as it does for newer
processors, it bars that loop from being unrolled again once its length is known. So these wait for their caller.
"""

from typing import Any

import numba
from numba.core import compiler, lowering, typed_passes
from numba.core.compiler_machinery import register_pass

OPTIONS: dict[str, Any] = {
    "fastmath": {"contract", "reassoc", "nsz"},
    "error_model": "numpy",
    "nogil": True,
    "_nrt": False,  # Nothing is allocated, and counting references to views would take as long as the arithmetic.
}
_UNWRAPPED: dict[str, Any] = OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


class _Lower(lowering.Lower):
    def pre_lower(self) -> None:
        super().pre_lower()
        self.library._optimize_final_module = lambda: None


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "torchgp_lowering_unoptimised"
    lowering_class = _Lower


class _Pipeline(compiler.CompilerBase):
    def define_pipelines(self) -> list[Any]:
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [
            (_Lowering if step is typed_passes.NativeLowering else step, text) for step, text in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]


inlined: Any = numba.njit(forceinline=True, pipeline_class=_Pipeline, **_UNWRAPPED)
