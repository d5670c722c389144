# One correlation between any two rows of a group.

#' @rdname tmvn_cov
#' @export
cov_exchangeable <- function(groups, variance = NULL, rho = NULL) {
  check_group_formula(groups, "~ 1 | id", visits = FALSE)
  if (!is.null(rho) && (!is_number(rho) || abs(rho) >= 1)) {
    abort("`rho` must be NULL or a number between -1 and 1, not ", describe(rho), ".")
  }
  fixed <- c(variance = fixed_or_free(variance, "variance"), fixed_or_free_vector(rho, "rho", "rho"))
  new_cov("exchangeable", "exchangeable", groups, fixed)
}

check_group_formula <- function(groups, example, visits) {
  if (missing(groups)) refuse_absent("groups")
  sides <- split_site_formula(check_site_formula(groups, "groups", example))
  if (is.null(sides$group) || is.null(sides$at) == visits) {
    abort("`groups` must have the form ", example, ", not ", deparse1(groups), ".")
  }
}

exchangeable_methods <- function() {
  list(
    prepare = prepare_exchangeable, decode = decode_with_unit_variance, arrange = arrange_members,
    coordinates = function(cov) free_coordinates(cov, list(rho = between(-1 / (cov$largest - 1), 1))),
    place = place_members, starts = exchangeable_starts,
    matrix = exchangeable_matrix, whiten = whiten_exchangeable,
    noise = function(cov, values) values[["variance"]] * (1 - max(values[["rho"]], 0))
  )
}

# Groups of unequal size can have a second peak near the least correlation, so a third of the starts are negative.
exchangeable_starts <- function(cov, sites, latent) {
  start_region(1, function(u) {
    side <- sinpi(if (u < 1 / 3) 1.5 * u - 0.5 else 0.75 * u - 0.25)
    c(variance = cov$scale, rho = if (side < 0) side / (cov$largest - 1) else side)
  })
}

prepare_exchangeable <- function(cov, sites, selected) {
  check_no_variance(cov)
  cov$largest <- max(table(sites$group))
  if (cov$largest == 1L) abort("Every group in `groups` has one row, so `rho` cannot be estimated. Check the grouping.")
  cov
}

# A negative correlation is no random effect, so it has no underlying level and no factor.
exchangeable_matrix <- function(cov, shape, values) {
  variance <- values[["variance"]]
  rho <- values[["rho"]]
  if (rho >= 0) {
    return(list(sigma = spec_factor(variance * (1 - rho) * shape, rep(sqrt(variance * rho), length(shape)))))
  }
  check_size(length(shape)^2, "With a negative `rho`, a group's matrix", "Fix `rho` at zero or above.")
  part <- (cumsum(shape) - 1) %/% largest_group(cov, rho)
  shared <- rho * outer(part, part, `==`) * tcrossprod(shape)
  # A row without noise gets a variance that is lost in rounding, which keeps the matrix definite.
  list(sigma = variance * `diag<-`(shared, pmax(shape, 1e-40)))
}

# A negative correlation can hold among only so many rows. New rows beyond that number start another group.
largest_group <- function(cov, rho) {
  max(ceiling(-1 / rho - 1e-3), cov$largest)
}

# Each row against the sum of those before it.
whiten_exchangeable <- function(cov, shape, values, latent, kept) {
  rho <- values[["rho"]]
  before <- seq_along(latent) - 1
  weight <- rho / (1 + (before - 1) * rho)
  ((latent - weight * (cumsum(latent) - latent)) / sqrt(values[["variance"]] * (1 - before * rho * weight)))[kept]
}
