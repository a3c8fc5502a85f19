"""Print the polynomial coefficients of csrc/lane_math.h and exp2.h, highest power first. Needs mpmath."""

from mpmath import atanh, chebyfit, erfc, exp, mp, mpf, nstr, pi, sqrt

mp.dps = 60


def exp_remainder(r):
    return (exp(r) - 1 - r) / r**2 if abs(r) > 1e-20 else mpf(1) / 2


def exp2(f):
    return 2**f


def log_remainder(z):
    return (2 * atanh(sqrt(z)) / sqrt(z) - 2) / z if z > 1e-40 else mpf(2) / 3


def scaled_erfcx(t):
    if t >= 1:
        return 2 / sqrt(pi)
    x = 4 * (1 + t) / (1 - t)
    return (1 + 2 * x) * exp(x * x) * erfc(x)


FITS = [
    (exp_remainder, [-0.3466, 0.3466], 10),
    (exp2, [-0.5, 0.5], 12),
    (log_remainder, [0, 0.04], 8),
    (scaled_erfcx, [-1, 1], 24),
]

for function, interval, count in FITS:
    coefficients, error = chebyfit(function, interval, count, error=True)
    print(f"{function.__name__}, within {nstr(error, 3)}:", ", ".join(repr(float(c)) for c in coefficients))
