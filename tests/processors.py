"""Another processor's vectors on this one. Put the result in place of what `machine.host` returns."""

from jaxpolio.compiler.machine import Processor


def with_other_width(processor: Processor) -> Processor:
    """Vectors of 64 bytes in place of 32, or else those of 32 bytes in AVX2 code."""
    if processor.vector_bytes == 32:
        return processor._replace(vector_bytes=64)
    if "+avx512f" not in processor.features:
        return processor._replace(vector_bytes=32)
    return Processor(processor.triple, "haswell", "", 32)
