#' Settings of the methods
#'
#' Each setting is `NULL` by default, which suits it to the method that runs.
#'
#' @param tol A positive number: the error allowed in log P. With s = max(1, |log P|), the default is 1e-11 s for
#'   the hierarchical solver and the rank-1 sweep, 1e-8 s for the rank-2 sweep, and 1e-3 for Monte Carlo within about
#'   30,000 draws. Missing a `tol` that you gave raises a warning.
#' @param terms A whole number from 4 to 2048: M, where the hierarchical solver's Fourier series have 2M terms. It is
#'   used as given, whatever `tol` is.
#' @param draws A whole number from 32 to 1e9: the total number of Monte Carlo draws. It is used as given.
#' @param neighbors A whole number from 1 to 200: the neighbours of each site in Vecchia's approximation of a kernel
#'   spec. By default only large fields are approximated. The bias is included in the error.
#' @param threads A whole number from 1 to 1024. The default is every core, or two under `R CMD check`. Results do
#'   not depend on it.
#' @param seed A whole number from 0 to 2^53 - 1 that seeds Monte Carlo. The default is 1, except in [tmvn_sample()],
#'   which takes one from R's stream.
#' @param progress `TRUE` or `FALSE`: whether a call that has run for a second shows a progress bar. The default is
#'   [interactive()].
#' @param ... Must be empty.
#' @return A list of class `tmvn_control`.
#'
#' @section On a cluster:
#' Give each worker `threads = 1`, and either some of the boxes or a seed of its own. Estimates from k seeds are
#' independent: average them as probabilities, not as logarithms. The error of the average is
#' `sqrt(sum(error^2)) / k`, unless `neighbors` adds a bias, which averaging does not shrink.
#'
#' @examples
#' field <- spec_exponential(expand.grid(1:4, 1:4), range = 2)
#' tmvn_prob(upper = 0, sigma = field, control = tmvn_control(draws = 1024))
#'
#' # Pooling over seeds. parallel::mclapply() or parallel::parLapply() can replace lapply().
#' runs <- lapply(1:4, function(seed) {
#'   settings <- tmvn_control(draws = 1024, seed = seed, threads = 1)
#'   tmvn_prob(upper = 0, sigma = field, control = settings)
#' })
#' c(estimate = mean(unlist(runs)), error = sqrt(sum(sapply(runs, attr, "error")^2)) / 4)
#' @export
tmvn_control <- function(tol = NULL, terms = NULL, draws = NULL, neighbors = NULL, threads = NULL, seed = NULL,
                         progress = NULL, ...) {
  if (nargs() == 0L) {
    return(default_control)
  }
  if (...length()) refuse_dots(...names())
  given <- list(
    tol = tol, terms = terms, draws = draws, neighbors = neighbors, threads = threads, seed = seed, progress = progress
  )
  `class<-`(check_settings(given), "tmvn_control")
}

check_settings <- function(x) {
  list(
    tol = if (!is.null(x$tol)) check_positive(x$tol, "tol"),
    terms = if (!is.null(x$terms)) check_whole(x$terms, "terms", 4, 2048),
    draws = if (!is.null(x$draws)) check_whole(x$draws, "draws", 32, 1e9),
    neighbors = if (!is.null(x$neighbors)) check_whole(x$neighbors, "neighbors", 1, 200),
    threads = if (!is.null(x$threads)) check_whole(x$threads, "threads", 1, 1024),
    seed = if (!is.null(x$seed)) check_whole(x$seed, "seed", 0, 2^53 - 1),
    progress = if (!is.null(x$progress)) check_flag(x$progress, "progress"),
    format = current_format
  )
}

default_settings <- check_settings(list())
default_control <- structure(default_settings, class = "tmvn_control")
default_seed <- 1

# A control may have been edited since it was made, so it is checked again.
as_settings <- function(control) {
  if (identical(control, default_control)) {
    return(default_settings)
  }
  if (!inherits(control, "tmvn_control") || !is.list(control)) {
    abort("`control` must come from tmvn_control(), not be ", describe(control), ".")
  }
  control <- unclass(control)
  check_format(control$format, "control")
  check_settings(control)
}

# Zero leaves the count to the core, which takes every core that the process may use.
resolve_threads <- function(threads) {
  limit <- Sys.getenv("_R_CHECK_LIMIT_CORES_")
  if (nzchar(limit) && tolower(limit) != "false") {
    min(threads, 2)
  } else if (is.null(threads)) {
    0
  } else {
    threads
  }
}

#' @export
print.tmvn_control <- function(x, ...) {
  settings <- unclass(x)[names(x) != "format"]
  print_fields("Settings for tmvn", lapply(settings, function(value) if (is.null(value)) "default" else value))
  invisible(x)
}
