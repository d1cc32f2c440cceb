"""Features, small linear algebra, random streams and precision.

Arrays in the hot path keep their batch axes, the *lanes*, last: a vector is `(n, *lanes)` and a
matrix `(n, n, *lanes)`. Each scalar operation of a formula then becomes one SIMD instruction over
neighbouring lanes, where a leading batch axis would leave the vector units all but idle. With no
lanes, the same code handles a single problem.
"""
