# Complements, critical values and excursion functions, against mvtnorm and the excursions package.
#   --release=LIBRARY   the library that holds the previous release, which is timed in the same run
#   --million           also a complement and an excursion function on a million sites, which take five minutes

source(file.path(dirname(sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))), "common.R"))
peers <- begin_report("Tails, bands and excursion sets", c("mvtnorm", "excursions"))

# The linter cannot see what common.R defines.
# nolint start: object_usage_linter.

# Critical values ----

pairs <- crossprod(combn(10, 2, function(pair) replace(numeric(10), pair, c(1, -1)))) / 2
tukey <- qtukey(0.95, 10, Inf) / sqrt(2)
ours <- repeated(tmvn_quantile(0.95, pairs, control = one_thread()))
target(
  "Tukey's critical value for ten groups", figure(c(ours$value)), attr(ours$value, "error"), at_most = 0.002, unit = ""
)
if ("mvtnorm" %in% peers) {
  theirs <- lapply(seq_len(sized(5, 1)), function(seed) {
    set.seed(seed)
    timed(mvtnorm::qmvnorm(0.95, tail = "both.tails", corr = pairs)$quantile)
  })
  misses <- vapply(theirs, `[[`, 0, "value") - tukey
  theirs <- list(seconds = median(vapply(theirs, `[[`, 0, "seconds")))
  shown <- paste0(versus(ours, theirs), ", which misses by ", figure(sqrt(mean(misses^2))))
  target("The same, against qmvnorm()", shown, theirs$seconds / ours$seconds, at_least = 50)
}

basis <- splines::bs(1:200, df = 10, intercept = TRUE)
band <- repeated(tmvn_quantile(0.95, basis %*% solve(crossprod(basis), t(basis)), control = one_thread()))
target(
  "A spline's band at 200 points", paste("error", figure(attr(band$value, "error"))), band$seconds,
  at_most = 0.1, unit = "s"
)

# Complements ----

grid_of <- function(m) as.matrix(expand.grid(seq_len(m), seq_len(m)))
field <- spec_exponential(grid_of(sized(30, 8)), 6)
passes <- repeated(log_p(upper = 4, sigma = field, complement = TRUE))
target(
  "A 30 x 30 field passes 4", figure(exp(c(passes$value))), 100 * attr(passes$value, "error"), at_most = 1, unit = "%"
)
if (!is.null(release)) {
  before <- in_new_process(
    tmvn_prob(upper = 4, sigma = field, control = tmvn_control(threads = 1)),
    field = field, .library = release
  )
  target("The same, against the release's P", versus(passes, before), passes$seconds / before$seconds, at_most = 2)
}

contrasts <- crossprod(combn(sized(20, 6), 2, function(pair) replace(numeric(sized(20, 6)), pair, c(1, -1)))) / 2
likely <- repeated(tmvn_prob(-1, 1, sigma = contrasts, df = 30, complement = TRUE, control = one_thread()))
if (!is.null(release)) {
  before <- in_new_process(
    tmvn_prob(-1, 1, sigma = contrasts, df = 30, complement = TRUE, control = tmvn_control(threads = 1)),
    contrasts = contrasts, .library = release
  )
  shown <- paste0(versus(likely, before), ", with an error of ", figure(attr(likely$value, "error")))
  target("A p-value near 1 among 190 t contrasts", shown, before$seconds / likely$seconds, at_least = 20)
}

table_head("Complement", "log(1 - P)", "Error", "Time")
leaves <- function(name, sigma, upper) {
  run <- timed(log_p(upper = upper, sigma = sigma, complement = TRUE))
  table_row(with_n(name, nrow(sigma)), c(run$value), attr(run$value, "error"), duration(run$seconds))
}
leaves("AR(1) passes 8 sds", spec_exponential(seq_len(sized(1e6, 1e3)), 10), 8)
leaves("The same at uneven times", spec_exponential(uneven_sites(sized(1e4, 100)), 10), 8)
leaves("AR(2) passes 7 sds", spec_arma(sized(1000, 20), c(0.5, 0.3)), 10.5)
leaves("A map passes 6 sds", spec_exponential(grid_of(sized(316, 10)), 6), 6)
has_million <- "--million" %in% commandArgs(TRUE)
if (has_million) leaves("The same", spec_exponential(grid_of(sized(1000, 12)), 6), 6)

# Excursion functions ----

side <- sized(100, 15)
beside <- Matrix::bandSparse(side, k = 1, symmetric = TRUE) * 1
precision <- Matrix::Diagonal(side^2, 4.1) - kronecker(beside, Matrix::Diagonal(side)) -
  kronecker(Matrix::Diagonal(side), beside)
hills <- function(m) 4 * sin(grid_of(m)[, 1] / 15) * cos(grid_of(m)[, 2] / 20) * (1 + 1e-6 * scatter(m^2))
by_tmvn <- function(...) tmvn_excursion(0, mean = hills(side), precision = precision, control = one_thread(...))
truth <- by_tmvn(seed = 100, draws = sized(2^19, 2^12))$joint
in_doubt <- truth > 0.01 & truth < 0.99

# The mean squared error over the sites in doubt, times the seconds.
score <- function(name, run) {
  runs <- lapply(seq_len(sized(8, 1)), function(seed) timed(run(seed)))
  misses <- vapply(runs, function(own) (own$value - truth)[in_doubt], truth[in_doubt])
  seconds <- median(vapply(runs, `[[`, 0, "seconds"))
  table_row(name, duration(seconds), sqrt(mean(misses^2)), max(abs(rowMeans(misses))))
  mean(misses^2) * seconds
}
table_head(
  with_n("Excursion function of a sparse precision", side^2), "Time", "Root mean square error", "Largest mean miss"
)
ours <- score("tmvn", function(seed) by_tmvn(seed = seed)$joint)
if ("excursions" %in% peers) {
  theirs <- score("excursions", function(seed) {
    found <- excursions::excursions(0.999, 0, hills(side), precision, ">", max.threads = 1, seed = rep(1000 + seed, 6))
    replace(found$F, is.na(found$F), 0)
  })
  target("Excursion function, against excursions()", "squared error times seconds", theirs / ours, at_least = 10)
}

side <- sized(if (has_million) 1000 else 100, 20)
large <- in_new_process(
  tmvn_excursion(0, mean = mean, sigma = sigma, control = tmvn_control(threads = 1)),
  mean = 1.5 * hills(side), sigma = spec_exponential(grid_of(side), 6)
)
shown <- paste(duration(large$seconds), "and", figure(large$megabytes), "MB")
target(with_n("Excursion function of a map", side^2), shown, max(large$value$error), at_most = 0.003, unit = "")

# nolint end
end_report()
