"""Two adjustments to Numba, for the scalar code of the steady-state solver. Neither changes a result."""

from typing import Any

from numba import types
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering


class _LowerForSize(Lower):
    def pre_lower(self) -> None:
        super().pre_lower()
        self.function.attributes.add("optsize")


@register_pass(mutates_CFG=True, analysis_only=False)
class _CompactLowering(NativeLowering):
    _name = "compact_lowering"
    lowering_class = _LowerForSize


class CompactCompiler(CompilerBase):
    """Keeps LLVM from unrolling and vectorising loops of a few turns. That saves a third of the compiling."""

    def define_pipelines(self) -> list[Any]:
        pipeline = DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [
            (_CompactLowering if stage is NativeLowering else stage, label)
            for stage, label in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]


def once_per_type(dispatcher: Any) -> Any:
    """Numba would compile the function again for each constant that is passed to it."""
    resolve = dispatcher.get_call_template

    def resolve_plain(arguments: Any, keywords: Any) -> Any:
        return resolve(tuple(map(types.unliteral, arguments)), keywords)

    dispatcher.get_call_template = resolve_plain
    return dispatcher
