/* Powers of two, for hot loops that bound their own arguments: half the operations of ct_exp. */
#ifndef CT_EXP2_H
#define CT_EXP2_H

#include "lane_math.h"

/* 2^x within a few ulp, for |x| <= 1022 or NaN. */
CT_INLINE ct_lane ct_exp2(ct_lane x) {
    /* 2^f on |f| <= 1/2, from tools/polynomials.py */
    static const double c[12] = {
        4.4558179083360645e-10, 7.074194297288521e-09, 1.0178057087733941e-07, 1.3215432535912375e-06,
        1.5252733841556773e-05, 0.00015403530463724353, 0.001333355814640647, 0.009618129107587256,
        0.055504108664821625, 0.24022650695910158, 0.6931471805599453, 1.0};
    const double biased = CT_ROUNDER + 1023.0; /* leaves the bits of the exponent in the low ones */
    ct_lane whole = x + biased;
    return ct_polynomial(x - (whole - biased), c, 12) * ct_from_bits(ct_to_bits(whole) << 52);
}

#endif
