"""Compile a jaxpr of small arrays straight to machine code, through LLVM."""
