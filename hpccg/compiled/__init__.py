"""SIMD lanes, formulas traced to machine code, counter-based noise and the code cache."""
