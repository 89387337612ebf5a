"""The modes of A x = λ M x, found on a coarse level and refined on each finer one."""
