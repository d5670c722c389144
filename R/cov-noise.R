# The nugget of a matrix that the user built, and the levels under it. Only a spec says which part of it is noise.

# A variance for each row of the data.
custom_noise <- function(cov, values) {
  sigma <- custom_matrix(cov, NULL, values)$sigma
  if (!is_spec(sigma)) refuse_unknown_nugget()
  spec_noise(check_spec(sigma, "sigma"))
}

refuse_unknown_nugget <- function() {
  abort(
    "`nugget = FALSE` and `interval = \"confidence\"` leave out the nugget, but cov_custom() cannot tell the nugget ",
    "of this matrix. Have `build` return as `sigma` a spec that has a `nugget`, or use `nugget = TRUE`."
  )
}

spec_noise <- function(fields) {
  rep_len(diagonal_parts(fields)$noise, fields$n)
}

# A spec's diagonal, as the variances of the `level` and of the `noise`.
diagonal_parts <- function(fields) {
  combine <- function(f) Reduce(f, lapply(fields$terms, diagonal_parts))
  switch(fields$kind,
    sum = combine(function(a, b) Map(`+`, a, b)),
    product = combine(function(a, b) {
      list(level = a$level * b$level, noise = a$noise * (b$level + b$noise) + a$level * b$noise)
    }),
    factor = list(level = rowSums(as.matrix(fields$loadings)^2), noise = fields$diag),
    tridiagonal = if (all(fields$off == 0)) list(level = 0, noise = fields$diag) else refuse_unknown_nugget(),
    arma = {
      variance <- fields$variance * arma_variance(fields$ar, fields$ma)
      white <- all(c(fields$ar, fields$ma) == 0)
      list(level = variance * !white, noise = variance * white)
    },
    list(level = fields$variance, noise = fields$nugget)
  )
}

# The covariance of a spec's coordinates, followed by the levels under its coordinates `rows`.
with_levels <- function(spec, rows) {
  fields <- check_spec(spec, "sigma")
  index <- c(seq_len(fields$n), rows)
  noisy <- seq_along(index) <= fields$n
  if (can_repeat(fields)) {
    return(new_spec(repeat_fields(fields, index, noisy)))
  }
  check_size(length(index)^2, "With `nugget = FALSE`, the matrix of `covariance`", "Use fewer rows.")
  noise <- spec_noise(fields)
  sigma <- unname(as.matrix(spec) - diag(noise, fields$n))[index, index]
  `diag<-`(sigma, diag(sigma) + noise[index] * noisy)
}

# A series or a band cannot hold a coordinate twice.
can_repeat <- function(fields) {
  !fields$kind %in% c("arma", "tridiagonal") && all(vapply(fields$terms, can_repeat, NA))
}

repeat_fields <- function(fields, index, noisy) {
  take <- function(x) unname(as.matrix(x))[index, , drop = FALSE]
  noise <- function(x) rep_len(x, fields$n)[index] * noisy
  repeated <- switch(fields$kind,
    sum = ,
    product = list(terms = lapply(fields$terms, repeat_fields, index, noisy)),
    factor = list(diag = noise(fields$diag), loadings = take(fields$loadings)),
    list(locations = take(fields$locations), nugget = noise(fields$nugget))
  )
  replace(fields, c(names(repeated), "n", "labels"), c(repeated, list(length(index), NULL)))
}
