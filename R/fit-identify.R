# Data whose likelihood has no single maximum, found before any search for one. `model` has no correlation.

check_identified <- function(model) {
  x <- model$design$x
  check_rank(if (model$columns$intercept) x else cbind(`(thresholds)` = 1, x))
  methods <- family_methods(model$family)
  methods$check(model$family, model$response)
  # No direction that moves a row with two bounds can run away.
  held <- x[is.finite(model$response$lower) & is.finite(model$response$upper), , drop = FALSE]
  if (model$columns$intercept && qr(triangular_root(held))$rank == ncol(x)) {
    return(invisible())
  }
  direction <- runaway_direction(methods$constraints(model$family, model$response, x))
  if (!is.null(direction)) refuse_separation(model, colnames(x)[abs(direction[seq_len(ncol(x))]) > 1e-6])
}

check_rank <- function(x) {
  factored <- qr(triangular_root(x))
  if (factored$rank == ncol(x)) {
    return(invisible())
  }
  aliased <- colnames(x)[factored$pivot[(factored$rank + 1L):ncol(x)]]
  abort(
    "The design is rank-deficient: in the ", show_count(nrow(x)), " rows in use, ", show_names(aliased),
    if (length(aliased) == 1L) " is a linear combination" else " are linear combinations",
    " of the other columns. Drop the redundant terms from `formula`."
  )
}

show_names <- function(names) {
  show_some(paste0("`", names, "`"))
}

refuse_separation <- function(model, names) {
  value <- model$response$value / model$response$trials
  if (model$family$discrete && all(value == value[1L])) {
    abort("Every response is the same, so the data are separated and the estimates would be infinite. Check `formula`.")
  }
  which <- switch(model$family$name,
    gaussian = "are all censored",
    binomial = "are all successes or all failures",
    ordinal = "are all on one side of a threshold",
    "are all zero"
  )
  abort(
    "The data are separated: ", show_names(names), " can pick out rows whose responses ", which,
    ", so an estimate would be infinite. Drop or merge the terms or levels concerned."
  )
}

# A direction d with A d >= 0 and A d != 0, in units of the columns' lengths, or NULL if there is none. By Stiemke's
# lemma there is none exactly when A'w = 0 for some w > 0. Otherwise the shortest A'w with w >= 1 is such a direction.
runaway_direction <- function(constraints) {
  if (ncol(constraints) == 0L) {
    return(NULL)
  }
  factored <- qr(constraints, LAPACK = TRUE)
  basis <- qr.Q(factored)
  direction <- nonnegative_residual(basis, colSums(basis))
  # The basis is orthonormal, so a true direction has length at least 1.
  if (sum(direction^2) < 0.25) {
    return(NULL)
  }
  direction <- backsolve(qr.R(factored), direction)[order(factored$pivot)] * sqrt(colSums(constraints^2))
  direction / max(abs(direction))
}

# The shortest `start` + A'w with w >= 0, by the active-set method of Lawson and Hanson (1974).
nonnegative_residual <- function(a, start) {
  active <- integer()
  weights <- numeric()
  residual <- start
  for (round in seq_len(30L * ncol(a))) {
    slopes <- a %*% residual
    if (sum(residual^2) < 1e-12 || min(slopes) > -1e-10 * sqrt(sum(residual^2))) break
    active <- c(active, which.min(slopes))
    weights <- c(weights, 0)
    repeat {
      wanted <- qr.coef(qr(t(a[active, , drop = FALSE]), tol = 1e-12), -start)
      wanted[is.na(wanted)] <- 0
      if (all(wanted > 0)) break
      room <- ifelse(wanted > 0, Inf, weights / pmax(weights - wanted, 1e-300))
      weights <- (weights + min(room) * (wanted - weights))[-which.min(room)]
      active <- active[-which.min(room)]
    }
    weights <- wanted
    residual <- start + as.vector(crossprod(a[active, , drop = FALSE], weights))
  }
  residual
}
