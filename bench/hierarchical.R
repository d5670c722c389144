# The hierarchical solver against BLAS, against itself on two threads and at ten times N, and against the paper.

source(file.path(dirname(sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))), "common.R"))
begin_report("The hierarchical solver")

case_one <- function(box, threads = 1) {
  tmvn_expect(
    box$lower, box$upper, precision = spec_tridiagonal(4, -2, length(box$lower)),
    method = "hierarchical", control = tmvn_control(terms = 64, threads = threads)
  )
}
paper_upper <- function(n) c(0.5, 2, rep(1, n - 2))

n <- sized(1024, 64)
box <- uneven_box(n)
single <- repeated(case_one(box))
# A merge, as the paper states it, is one complex product of order 2M.
grid <- matrix(complex(modulus = 1, argument = seq_len(128^2)), 128)
products <- repeated(for (merge in seq_len(n - 1)) grid %*% grid)
target(
  paste0(with_n("Case I", n), ", M = 64: time over that of N - 1 complex 128 x 128 products"),
  versus(single, products), single$seconds / products$seconds, at_most = 1
)

paired <- if (parallel::detectCores() >= 2) repeated(case_one(box, threads = 2)) else list(seconds = NA)
target("The same: speed on two threads", versus(paired, single), single$seconds / paired$seconds, at_least = 1.6)

box <- uneven_box(10 * n)
tenfold <- repeated(case_one(box))
target("The same: time at ten times N", versus(tenfold, single), tenfold$seconds / single$seconds, at_most = 12)

n <- sized(2048, 32)
fine <- in_new_process(
  tmvn_expect(box$lower, box$upper, precision = spec_tridiagonal(4, -2, n), method = "hierarchical", control = control),
  n = n, box = uneven_box(n), control = one_thread(terms = 256)
)
target(
  paste0(with_n("Case I", n), ", M = 256: peak memory"), duration(fine$seconds), fine$megabytes,
  at_most = 500, unit = "MB"
)

depth <- sized(20, 12)
upper <- paper_upper(2^depth)
stationary <- repeated(
  tmvn_expect(-1, upper, precision = spec_tridiagonal(4, -2, 2^depth), method = "hierarchical", control = one_thread())
)
# A level of the tree has at most four kinds of node: the two ends, and two lengths between them.
target(
  paste0("Stationary Case I, N = 2^", depth, ": merges over log2 N"),
  paste(stationary$value$merges, "merges in", duration(stationary$seconds)), stationary$value$merges / depth,
  at_most = 4
)

n <- sized(128, 16)
sites <- sort(scan(system.file("extdata", "paper-uniforms.txt", package = "tmvn"), n = n, quiet = TRUE))
case_two <- repeated(tmvn_expect(
  -1, paper_upper(n), precision = spec_exponential(sites), method = "hierarchical", control = one_thread(terms = 128)
))
paper <- list(seconds = 4049)
target(
  paste0(with_n("Case II", n), ", M = 128: speed over the paper's, on its own machine"),
  versus(case_two, paper), paper$seconds / case_two$seconds, at_least = 100
)

end_report()
