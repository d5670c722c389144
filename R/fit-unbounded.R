# Normal responses whose likelihood rises without end as a variance goes to zero. `model` has its correlation.

# Refuses intervals that one plane passes through. It follows check_identified(), which has ruled out separation.
check_has_maximum <- function(model) {
  if (!is.null(scale_parameters(model$cov)) && has_plane(model)) abort(plane_cause(model))
}

plane_cause <- function(model) {
  exact <- !is.na(model$response$value)
  paste0(
    "The terms of `formula` can pass through every interval",
    if (any(exact)) paste0(" and every observed value (", show_rows(model$design$names[exact]), ")"),
    ", so the likelihood has no maximum: it rises as the variance goes to zero. ",
    "Use narrower intervals, more rows or fewer terms, or fix `variance` in `covariance`."
  )
}

# Whether some coefficients put every row's mean within its bounds. With a last coordinate for the inverse of the
# standard deviation, that is a direction in which no bound closes in.
has_plane <- function(model) {
  exact <- !is.na(model$response$value)
  if (model$family$discrete || all(exact)) {
    return(FALSE)
  }
  design <- without_correlation(model)$design
  ends <- cbind(model$response$lower, model$response$upper) - design$offset
  # The bounds are measured from a rough fit, so that a large mean does not hide their differences.
  rows <- if (any(exact)) exact else TRUE
  nearer <- ifelse(abs(ends[, 1L]) < abs(ends[, 2L]), ends[, 1L], ends[, 2L])
  ends <- less_rounding(ends, design$x %*% least_squares(design$x[rows, , drop = FALSE], nearer[rows]), nearer[rows])
  if (any(ends[exact, ] != 0)) {
    return(FALSE)
  }
  sizes <- abs(ends[is.finite(ends) & ends != 0])
  unit <- if (length(sizes) > 0L) stats::quantile(sizes, 0.25, names = FALSE, type = 1L) else 1
  bounds <- rbind(cbind(design$x, -ends[, 1L] / unit), cbind(-design$x, ends[, 2L] / unit))
  # A bound such as -1e15 would otherwise outweigh all the others.
  bounds <- (bounds / pmax(abs(bounds[, ncol(bounds)]), 1))[is.finite(ends), , drop = FALSE]
  !is.null(runaway_direction(rbind(bounds, c(numeric(ncol(design$x)), 1))))
}

# Coefficients that the rows do not determine are zero.
least_squares <- function(x, y) {
  root <- triangular_root(cbind(x, y))
  beta <- qr.coef(qr(root[, seq_len(ncol(x)), drop = FALSE]), root[, ncol(root)])
  replace(beta, is.na(beta), 0)
}

# `a` less `b`, or zero where that is within the rounding of numbers as large as `data`.
less_rounding <- function(a, b, data) {
  difference <- a - as.vector(b)
  replace(difference, abs(difference) <= 1e-12 * max(abs(data)), 0)
}

# The parameter that alone separates rows at one site, if it is free.
replicate_parameter <- function(cov) {
  name <- switch(cov$kind, kernel = "nugget", exchangeable = "rho")
  if (!is.null(name) && is.na(cov$fixed[[name]])) name
}

# If no replicates differ beyond what the covariates explain: the rows that are `again` at the site of a `first` one,
# and how many of these ties are `spare`, and so not merely used up by coefficients. Otherwise NULL.
tied_rows <- function(model) {
  if (model$family$discrete || is.null(replicate_parameter(model$cov))) {
    return(NULL)
  }
  design <- model$design
  keys <- site_keys(design$sites)
  value <- model$response$value - design$offset
  exact <- which(!is.na(value))
  again <- exact[duplicated(keys[exact])]
  if (length(again) == 0L) {
    return(NULL)
  }
  first <- exact[match(keys[again], keys[exact])]
  contrasts <- design$x[again, , drop = FALSE] - design$x[first, , drop = FALSE]
  eta <- as.vector(design$x %*% least_squares(contrasts, value[again] - value[first])) + design$offset
  # Censored replicates count too: all the bounds at a site must have a value in common.
  highest <- tapply(model$response$lower - eta, keys, max)
  lowest <- tapply(model$response$upper - eta, keys, min)
  if (all(less_rounding(highest, lowest, value[exact]) <= 0)) {
    list(first = first, again = again, spare = length(again) - qr(contrasts)$rank)
  }
}

tie_cause <- function(model, ties) {
  names <- model$design$names
  # R names a repeated row after its original, so its number says more.
  label <- function(rows) {
    numbers <- model$design$rows[rows]
    ifelse(names[rows] == numbers, names[rows], paste0(numbers, " (\"", names[rows], "\")"))
  }
  kernel <- model$cov$kind == "kernel"
  paste0(
    "Rows ", show_some(paste(label(ties$first), "and", label(ties$again))), " have the same ",
    if (kernel) "site" else "group", " and, given their covariates, the same response. No replicates differ, so the ",
    "likelihood rises without end as ", if (kernel) "`nugget` goes to 0" else "`rho` goes to 1",
    ". Drop any row that was entered twice, give rounded responses as intervals, or fix `",
    replicate_parameter(model$cov), "`."
  )
}

# Whether rows at one site have all but no variance of their own.
is_noiseless <- function(cov, values) {
  cov$kind %in% c("kernel", "exchangeable") && cov_methods(cov)$noise(cov, values) < 1e-5 * values[["variance"]]
}

# For a fit that ended, although its likelihood may have no maximum.
unbounded_note <- function(fit) {
  model <- fit$model
  ties <- tied_rows(model)
  if (!is_noiseless(model$cov, fit$values$cov)) {
    if (isTRUE(ties$spare > 0L)) paste(tie_cause(model, ties), "The estimates are a local maximum.")
  } else if (!is.null(ties)) {
    paste(tie_cause(model, ties), "The estimates mean nothing.")
  } else if ((!fit$converged || any(fit$parameters$status == "not identified")) && is_too_smooth(fit)) {
    smooth_cause(model, fit$values$cov)
  }
}

custom_plane_note <- function(fit) {
  if (fit$model$cov$kind == "custom" && has_plane(fit$model)) {
    "The terms of `formula` can pass through every interval. If `build` can shrink to zero, there is no maximum."
  }
}

# Whether a kernel all but equates its closest sites.
is_too_smooth <- function(fit) {
  model <- fit$model
  pair <- if (model$cov$kind == "kernel" && !model$family$discrete) closest_rows(model$design$sites)
  if (is.null(pair)) {
    return(FALSE)
  }
  shape <- list(at = unname(model$design$sites$at[pair, , drop = FALSE]), noisy = TRUE)
  sigma <- as.matrix(kernel_matrix(model$cov, shape, fit$values$cov)$sigma)
  sigma[1L, 2L] > 0.99 * sigma[1L, 1L]
}

# Why the matrix is too near singular at `values`, which is list(beta, margin, cov), and what to do about it.
singular_cause <- function(model, values) {
  cov <- model$cov
  ties <- tied_rows(model)
  if (!is.null(ties) && is_noiseless(cov, values$cov)) {
    tie_cause(model, ties)
  } else if (cov$kind == "kernel" && is_noiseless(cov, values$cov)) {
    smooth_cause(model, values$cov)
  } else {
    paste0(
      "The matrix is nearly singular at ", toString(paste(names(values$cov), "=", signif(values$cov, 4L))),
      ", where some rows all but determine others. ",
      switch(cov$kind,
        arma = "The series may have no noise, or a trend or cycle that belongs in `formula`. ",
        unstructured = "One visit may repeat others, or there may be too few groups for so many visits. ",
        exchangeable = "The rows of each group may be equal, or have a fixed sum. ",
        custom = "Check that `build` keeps some noise on the diagonal. "
      ),
      "Fix one of these parameters, or simplify `covariance`."
    )
  }
}

smooth_cause <- function(model, values) {
  pair <- model$design$names[closest_rows(model$design$sites)]
  free <- is.na(model$cov$fixed[["nugget"]])
  paste0(
    if (free) "The data show no noise, so `nugget` goes to 0" else "`nugget` is too small",
    ", and the matrix turns singular where sites are close",
    if (length(pair) > 0L) paste0(", as in rows ", pair[1L], " and ", pair[2L]), ". Fix `nugget` at a small value ",
    "such as ", show_number(1e-5 * values[["variance"]], 1L), ", or use a rougher kernel such as cov_exponential()."
  )
}

# The closest two rows of one group, among those that are within twenty places along the first axis.
closest_rows <- function(sites) {
  along <- order(sites$group, sites$at[, 1L])
  best <- list(distance = Inf)
  for (lag in seq_len(min(20L, length(along) - 1L))) {
    a <- along[seq_len(length(along) - lag)]
    b <- along[-seq_len(lag)]
    distance <- rowSums((sites$at[a, , drop = FALSE] - sites$at[b, , drop = FALSE])^2)
    distance[sites$group[a] != sites$group[b]] <- Inf
    at <- which.min(distance)
    if (distance[at] < best$distance) best <- list(distance = distance[at], rows = sort(c(a[at], b[at])))
  }
  best$rows
}
