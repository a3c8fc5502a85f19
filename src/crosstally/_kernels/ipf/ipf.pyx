"""Log-linear fits, raking and the agreement model, with a table in each lane."""

include "ipf_all.pxi"
