# The start of a Poisson regression under the identity or the square root. Its maximum may have some means at zero,
# where the iterations of glm.fit() step outside the link's range.

# The log likelihood is concave where every linear predictor is positive. A small count added to each zero keeps its
# maximum inside that region, and is then shrunk: this is a barrier method.
start_above_zero <- function(family, count, x, offset) {
  power <- if (family$link == "sqrt") 2 else 1
  # A row whose predictor no coefficient moves needs no barrier, and nor does a zero under the square root.
  barred <- count > 0 | power == 1 & (rowSums(x != 0) > 0 | offset < 0)
  beta <- positive_predictor(x[barred, , drop = FALSE], offset[barred], mean(count)^(1 / power))
  if (is.null(beta) && power == 2) {
    return(stats::lm.fit(x, sqrt(count) - offset)$coefficients)
  }
  if (is.null(beta)) {
    abort("No coefficients give every row a positive mean under the link \"identity\". Use the log link in `family`.")
  }
  for (added in 10^-(0:8)) beta <- climb_above_zero(beta, power * pmax(count, added * barred), power, x, offset)
  stats::setNames(beta, colnames(x))
}

# Coefficients that make every predictor positive, and about as large as `size`, or NULL if there are none. They are
# the shortest solution of A d >= 1, by the least distance method of Lawson and Hanson (1974).
positive_predictor <- function(x, offset, size) {
  rows <- rbind(cbind(x, offset / size), c(numeric(ncol(x)), 1))
  # The rows that must be positive need not determine every coefficient, so small ones are added to the factor.
  factored <- qr(rbind(rows, diag(1e-6 * pmax(sqrt(colSums(rows^2)), 1e-6), ncol(rows))), LAPACK = TRUE)
  basis <- qr.Q(factored)[seq_len(nrow(rows)), , drop = FALSE]
  last <- ncol(basis) + 1L
  residual <- nonnegative_residual(cbind(basis / sqrt(rowSums(basis^2) + 1e-300), 1), c(numeric(last - 1L), -1))
  direction <- backsolve(qr.R(factored), residual[-last])[order(factored$pivot)]
  beta <- size * direction[seq_len(ncol(x))] / direction[last - 1L]
  if (isTRUE(all(x %*% beta + offset > 0))) beta
}

# Newton's method for the sum of weight * log(eta) - eta^power.
climb_above_zero <- function(beta, weight, power, x, offset) {
  held <- weight > 0
  height <- function(eta) if (all(eta[held] > 0)) sum(weight[held] * log(eta[held])) - sum(eta^power) else -Inf
  for (round in seq_len(100L * (ncol(x) > 0L))) {
    eta <- as.vector(x %*% beta) + offset
    slope <- ifelse(held, weight / eta, 0) - power * eta^(power - 1)
    root <- sqrt(ifelse(held, weight / eta^2, 0) + 2 * (power - 1) + 1e-300)
    step <- qr.coef(qr(x * root, LAPACK = TRUE), ifelse(root > 1e-100, slope / root, 0))
    change <- as.vector(x %*% step)
    length <- Find(function(length) isTRUE(height(eta + length * change) > height(eta)), 2^-(0:50))
    if (is.null(length)) break
    beta <- beta + length * step
    if (sum(slope * change) < 1e-10) break
  }
  beta
}

# Under the identity link, the rows whose mean is zero at `beta` hold the coefficients on an edge. This turns the
# `basis` of their coordinates so that each of the first few moves one such mean alone, and gives the `lower` bounds.
along_edges <- function(model, beta, basis) {
  design <- without_correlation(model)$design
  eta <- as.vector(design$x %*% beta) + design$offset
  zero <- if (model$family$name == "poisson" && model$family$link == "identity" && !model$design$lagged) eta < 1e-6
  normals <- design$x[zero, , drop = FALSE] %*% basis
  lower <- rep(-Inf, length(beta))
  if (all(normals == 0)) {
    return(list(basis = basis, lower = lower))
  }
  factored <- qr(t(normals))
  edges <- seq_len(factored$rank)
  rows <- factored$pivot[edges]
  turned <- solve(rbind(normals[rows, , drop = FALSE], t(qr.Q(factored, complete = TRUE)[, -edges, drop = FALSE])))
  # At a mean of exactly zero the box has no bounds, and so no gradient.
  list(basis = basis %*% turned, lower = replace(lower, edges, pmin(1e-8 - eta[zero][rows], 0)))
}
