library(testthat)
library(tmvn)

test_check("tmvn")
