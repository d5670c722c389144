# No correlation: the model of `covariance = NULL`, and the first stage of every other fit.

cov_independent <- function() {
  new_cov("independent", "independent", NULL, c(variance = NA_real_))
}

independent_methods <- function() {
  list(
    coordinates = free_coordinates, decode = decode_with_unit_variance, arrange = arrange_members,
    place = place_members, starts = function(cov, sites, latent) start_region(0, function(u) c(variance = cov$scale)),
    # A band must be definite, so a row without noise gets a variance that is lost in rounding.
    matrix = function(cov, shape, values) list(sigma = spec_tridiagonal(values[["variance"]] * pmax(shape, 1e-40), 0)),
    noise = function(cov, values) values[["variance"]],
    whiten = function(cov, shape, values, latent, kept) latent[kept] / sqrt(values[["variance"]])
  )
}

# For rows that differ only in whether they have noise.
arrange_members <- function(cov, at, noisy) {
  list(shape = noisy, size = length(noisy), position = seq_along(noisy))
}

place_members <- function(cov, sites, group) {
  sizes <- tabulate(group)
  list(shape = rep(TRUE, max(sizes)), coordinate = sequence(sizes)[order(order(group))], spans = sizes)
}
