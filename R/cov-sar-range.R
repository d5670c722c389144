# The values of rho around zero for which I - rho W is not singular.

# The reciprocals of the least and the greatest real eigenvalue. A side without one has no end, and is given ten times
# the length that is always safe.
rho_range <- function(weights) {
  bound <- spectral_bound(abs(weights))
  values <- if (nrow(weights) <= 300L) {
    real_parts(eigen(as.matrix(weights), only.values = TRUE)$values, bound)
  } else {
    c(-greatest_eigenvalue(-weights, bound), greatest_eigenvalue(weights, bound))
  }
  ends <- c(-min(values, 0), max(values, 0))
  ends[ends > (1 - 1e-9) * bound] <- bound
  ends[ends < 1e-6 * bound] <- bound / 10
  c(-1, 1) / ends
}

# Rounding can split a repeated real eigenvalue into a complex pair.
real_parts <- function(values, bound) {
  Re(values[abs(Im(values)) < 1e-4 * bound])
}

# An upper bound on the spectral radius of a matrix without negative entries, from power iteration (Collatz, 1942).
# It is exact at once for rows with equal sums.
spectral_bound <- function(weights) {
  bound <- max(Matrix::rowSums(weights))
  vector <- rep(1, nrow(weights))
  for (step in seq_len(200L)) {
    image <- as.vector(weights %*% vector)
    bound <- min(bound, max(image / vector))
    vector <- (vector + image / bound) / 2
  }
  bound
}

# The greatest real eigenvalue of a large sparse matrix, or 0 if none is positive. A point moves down the real line from
# `bound`, each time by less than its distance to the nearest eigenvalue, so it passes complex ones but no real one.
greatest_eigenvalue <- function(weights, bound) {
  point <- (1 + 1e-10) * bound
  for (step in seq_len(50L)) {
    nearest <- nearest_eigenvalue(weights, point)
    distance <- Mod(nearest$value - point)
    real <- real_parts(nearest$value, bound)
    if (length(real) > 0L && nearest$error * distance < 1e-9 * bound) {
      return(max(real, 0))
    }
    point <- point - distance * (1 - min(0.01 + 5 * nearest$error, 0.5))
    if (point <= 0) break
  }
  max(point, 0)
}

# Arnoldi's method on the inverse of W - point I. `error` is relative to the distance from `point`.
nearest_eigenvalue <- function(weights, point, steps = 30L) {
  n <- nrow(weights)
  Matrix::diag(weights) <- Matrix::diag(weights) - point
  factors <- Matrix::lu(weights, tol = 0.1, errSing = FALSE)
  if (!isS4(factors)) {
    return(list(value = point, error = 0))
  }
  basis <- matrix(0, n, steps)
  projected <- matrix(0, steps, steps)
  # A start without a pattern that a lattice could share, and without R's random numbers.
  vector <- sin(as.double(seq_len(n))^2)
  for (k in seq_len(steps)) {
    basis[, k] <- vector / sqrt(sum(vector^2))
    vector[factors@q + 1L] <- as.vector(Matrix::solve(factors@U, Matrix::solve(factors@L, basis[factors@p + 1L, k])))
    # The inverse overflows only where the matrix is singular to working precision.
    if (!is.finite(sum(vector^2))) {
      return(list(value = point, error = 0))
    }
    # The second pass removes what rounding left of the first.
    for (pass in 1:2) {
      along <- as.vector(crossprod(basis, vector))
      projected[, k] <- projected[, k] + along
      vector <- vector - as.vector(basis %*% along)
    }
    left <- sqrt(sum(vector^2))
    if (k == steps || left < 1e-12 * max(abs(projected))) break
    projected[k + 1L, k] <- left
  }
  ritz <- eigen(projected[seq_len(k), seq_len(k), drop = FALSE], symmetric = FALSE)
  list(value = point + 1 / ritz$values[1L], error = left * Mod(ritz$vectors[k, 1L] / ritz$values[1L]))
}
