# A matrix that the user builds from parameters of their own.

#' @rdname tmvn_cov
#' @export
cov_custom <- function(build, start) {
  if (missing(build)) refuse_absent("build")
  if (!is.function(build)) abort("`build` must be a function of the parameters, not ", describe(build), ".")
  start <- c(as_finite(start, "start"))
  if (is.null(names(start))) names(start) <- sprintf("par%d", seq_along(start))
  if (anyDuplicated(names(start)) || !all(nzchar(names(start)))) {
    abort("`start` must have a different name for each parameter, or no names.")
  }
  new_cov("custom", "custom", NULL, start * NA, build = build, start = start)
}

custom_methods <- function() {
  list(
    locate = locate_by_row, arrange = arrange_by_row, matrix = custom_matrix,
    noise = custom_noise,
    prepare = function(cov, sites, selected) utils::modifyList(cov, list(size = cov$rows, rescaled = cov$unit)),
    coordinates = function(cov) lapply(cov$start, function(x) any_number(if (x == 0) 1 else abs(x))),
    starts = function(cov, sites, latent) list(cov$start),
    variances = function(cov, sites, values) matrix_variances(custom_matrix(cov, NULL, values))[sites$at[, 1L]]
  )
}

custom_matrix <- function(cov, shape, values) {
  built <- tryCatch(cov$build(values), error = function(error) {
    abort("`build` failed: ", conditionMessage(error), parent = error)
  })
  if (!is.list(built) || length(built) != 1L || !isTRUE(names(built) %in% c("sigma", "precision"))) {
    abort("`build` must return list(sigma = ) or list(precision = ), not ", describe(built), ".")
  }
  if (NROW(built[[1L]]) != cov$size) {
    abort(
      "`build` gave a matrix of ", show_count(NROW(built[[1L]])), " rows, but `data` has ", show_count(cov$size),
      ". Build one for every row, even those with a missing value."
    )
  }
  built
}
