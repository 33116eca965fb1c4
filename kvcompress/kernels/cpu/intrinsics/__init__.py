"""What numba lacks, written in LLVM IR: SIMD vectors, loads from raw addresses, and cheap array allocation."""
