# The sites of a series: whole steps of time.

# New rows go on from where their group ended.
count_rows <- function(cov, data, group) {
  before <- c(cov$ends, 0)[match(group, names(cov$ends), nomatch = length(cov$ends) + 1L)]
  cbind(row = unname(before) + stats::ave(seq_along(group), group, FUN = seq_along))
}

prepare_arma <- function(cov, sites, selected) {
  check_no_variance(cov)
  if (ncol(sites$at) != 1L) abort("`time` must name one variable, as ~ t or ~ t | id does.")
  check_distinct_sites(sites, "`time`", "If there are several series, name them after `|`, as in ~ t | id.")
  if (isTRUE(cov$dated) && !any(diff(sort(sites$at[, 1L])) == 1)) refuse_time("holds dates that are not daily")
  cov$ends <- vapply(split(selected$at[, 1L], selected$group), max, 0)
  cov
}

refuse_time <- function(found) {
  abort("`time` ", found, ". Number the steps, or use cov_exponential(), which takes any times.")
}
