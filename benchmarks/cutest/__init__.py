"""`solve` beside SLSQP on the CUTEst problems that the optiprofiler package ships."""
