library(tmvn)

show <- function(title, result) {
  cat("\n", title, "\n", sep = "")
  seconds <- system.time(force(result))[["elapsed"]]
  print(result)
  cat(sprintf("  (%.3f s)\n", seconds))
}

show(
  "The paper's 1024-dimensional integral, which it gives as 1.019931834748e+118:",
  tmvn_expect(-1, c(0.5, 2, rep(1, 1022)), precision = spec_tridiagonal(4, -2, 1024), method = "hierarchical")
)

show(
  "Lake Huron's level stays between 576 and 582 feet in each of 98 years:",
  tmvn_expect(576, 582, mean = 579, sigma = spec_exponential(time(LakeHuron), range = 5.6, variance = 1.7))
)
