# A matrix that the user builds from parameters of their own.

#' @rdname tmvn_cov
#' @export
cov_custom <- function(build, start, lower = NULL, upper = NULL) {
  if (missing(build)) refuse_absent("build")
  if (!is.function(build)) abort("`build` must be a function of the parameters, not ", describe(build), ".")
  start <- c(as_finite(start, "start"))
  if (is.null(names(start))) names(start) <- sprintf("par%d", seq_along(start))
  if (anyDuplicated(names(start)) || !all(nzchar(names(start)))) {
    abort("`start` must have a different name for each parameter, or no names.")
  }
  lower <- as_parameter_bounds(lower, "lower", start, -Inf)
  upper <- as_parameter_bounds(upper, "upper", start, Inf)
  check_within_bounds(start, lower, upper)
  new_cov("custom", "custom", NULL, start * NA, build = build, start = start, lower = lower, upper = upper)
}

# A bound for each parameter. As in optim(), bounds without names follow the order of `start`.
as_parameter_bounds <- function(x, arg, start, open) {
  all <- replace(start, TRUE, open)
  if (is.null(x)) {
    return(all)
  }
  x <- c(as_numbers(x, arg))
  if (anyNA(x)) refuse_entry(x, is.na(x), arg, "a number", paste0("For no bound, leave it out or give ", open, "."))
  if (is.null(names(x)) && length(x) %in% c(1L, length(start))) {
    return(replace(all, TRUE, x))
  }
  if (is.null(names(x)) || anyDuplicated(names(x)) || !all(names(x) %in% names(start))) {
    abort("`", arg, "` must name some of the parameters of `start`, each once: ", show_names(names(start)), ".")
  }
  replace(all, names(x), x)
}

check_within_bounds <- function(start, lower, upper) {
  at <- match(TRUE, lower >= upper | start < lower | start > upper)
  if (!is.na(at)) {
    abort(
      "`lower` must be below `upper`, with `start` between them, but for `", names(start)[at], "` they are ",
      show_number(lower[at]), " and ", show_number(upper[at]), ", with `start` at ", show_number(start[at]), ". ",
      if (lower[at] == upper[at]) "To fix a parameter, put its value in `build`." else "Change one of them."
    )
  }
}

# A stored model may have no bounds.
custom_coordinates <- function(cov) {
  Map(bounded_number, cov$start, c(cov$lower, if (is.null(cov$lower)) -Inf), c(cov$upper, if (is.null(cov$upper)) Inf))
}

# Each parameter up to eight times nearer to or farther from its bound, or zero, than the user's start.
custom_starts <- function(cov, sites, latent) {
  limits <- vapply(custom_coordinates(cov), `[[`, numeric(2L), "limits")
  origin <- ifelse(cov$start >= 0, pmax(limits[1L, ], 0), pmin(limits[2L, ], 0))
  at <- function(u) {
    moved <- origin + (cov$start - origin) * 8^(2 * u - 1)
    pmin(pmax(moved, limits[1L, ] + 0.05 * (cov$start - limits[1L, ]), na.rm = TRUE),
         limits[2L, ] - 0.05 * (limits[2L, ] - cov$start), na.rm = TRUE)
  }
  start_region(length(cov$start), at, trusted = TRUE)
}

custom_methods <- function() {
  list(
    locate = locate_by_row, arrange = arrange_by_row, matrix = custom_matrix,
    noise = custom_noise,
    prepare = function(cov, sites, selected) utils::modifyList(cov, list(size = cov$rows, rescaled = cov$unit)),
    coordinates = custom_coordinates, starts = custom_starts, place = place_by_row,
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
