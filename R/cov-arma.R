# Stationary series. A group's `shape` is the number of steps from its first row to its last, each of which has a
# coordinate. Where most steps have no row, it lists those that do.

#' @rdname tmvn_cov
#' @export
cov_arma <- function(p = 1, q = 0, time = NULL, ar = NULL, ma = NULL, variance = NULL) {
  lags <- list(
    ar = sprintf("ar%d", seq_len(check_whole(p, "p", 0, 50))), ma = sprintf("ma%d", seq_len(check_whole(q, "q", 0, 50)))
  )
  ar <- fixed_or_free_vector(ar, "ar", lags$ar)
  if (!anyNA(ar)) check_stationary(ar)
  fixed <- c(variance = fixed_or_free(variance, "variance"), ar, fixed_or_free_vector(ma, "ma", lags$ma))
  time <- check_site_formula(time, "time", "~ t or ~ t | id")
  new_cov("arma", paste0("ARMA(", p, ", ", q, ")"), time, fixed, lags = lags)
}

arma_methods <- function() {
  list(
    locate = count_rows, prepare = prepare_arma, coordinates = arma_coordinates, decode = decode_arma,
    encode = function(cov, values) map_polynomials(cov, values, to_partial),
    starts = arma_starts, mirrored = mirrored_lags, arrange = arrange_steps, place = place_steps, whiten = whiten_arma,
    matrix = function(cov, shape, values) list(sigma = arma_spec(cov, shape, values)),
    variances = function(cov, sites, values) {
      values[["variance"]] * arma_variance(values[cov$lags$ar], values[cov$lags$ma])
    }
  )
}

arma_spec <- function(cov, shape, values) {
  steps <- if (length(shape) > 1L) shape
  n <- if (is.null(steps)) shape else length(steps)
  new_spec(arma_fields(n, unname(values[cov$lags$ar]), unname(values[cov$lags$ma]), values[["variance"]], steps))
}

arrange_steps <- function(cov, at, noisy) {
  position <- at[, 1L] - min(at) + 1
  if (any(abs(position - round(position)) > 1e-6)) refuse_time("has values that are not a whole number of steps apart")
  position <- round(position)
  if (max(position) > max_dimension) refuse_time(paste("spans", show_count(max(position)), "steps"))
  if (is_mostly_gaps(max(position), length(position))) {
    steps <- sort(unique(position))
    return(list(shape = steps, size = length(steps), position = match(position, steps)))
  }
  list(shape = max(position), size = max(position), position = position)
}

# A step without a row costs less than one with a row, but a leap over several costs more.
is_mostly_gaps <- function(steps, rows) {
  steps > 3 * rows
}

place_steps <- function(cov, sites, group) {
  step <- round(sites$at[, 1L] - vapply(split(sites$at[, 1L], group), min, 0)[group]) + 1
  spans <- vapply(split(step, group), max, 0)
  list(shape = max(spans), coordinate = step, spans = spans * !is_mostly_gaps(spans, tabulate(group)))
}

# The steps between successive rows of a group.
gaps_between_rows <- function(sites) {
  along <- order(sites$group, sites$at[, 1L], method = "radix")
  round(diff(sites$at[along, 1L])[duplicated(sites$group[along])[-1L]])
}

# Changing the sign of every second value changes those of the odd lags' coefficients, and of no even lag's covariance.
mirrored_lags <- function(cov, sites) {
  odd <- unlist(lapply(cov$lags, function(names) names[seq_along(names) %% 2L == 1L]), use.names = FALSE)
  is_hidden <- all(gaps_between_rows(sites) %% 2 == 0) && all(cov$fixed[odd] == 0, na.rm = TRUE)
  odd[is.na(cov$fixed[odd]) & is_hidden]
}

# A polynomial with no fixed coefficient is sought through its partial autocorrelations, so that every trial is
# stationary and invertible (Jones, 1980). One with some fixed is sought directly, and a bad trial fails.
is_wholly_free <- function(cov, part) {
  all(is.na(cov$fixed[cov$lags[[part]]]))
}

# Over long gaps a coefficient must be that much nearer to 1 to leave any correlation.
arma_coordinates <- function(cov) {
  gap <- min(max(cov$gap, 1), 1e4)
  polynomial <- function(part) {
    names <- cov$lags[[part]]
    limits <- if (length(names) == 1L) c(-1, 1) else c(-Inf, Inf)
    partial <- between(-1, 1, limits = limits, reach = 12 + log(gap), shy = 1e-6 / gap)
    each_of(names, if (is_wholly_free(cov, part)) partial else any_number(1))
  }
  free_coordinates(cov, polynomial("ar"), polynomial("ma"))
}

map_polynomials <- function(cov, values, map) {
  for (part in Filter(function(part) is_wholly_free(cov, part), c("ar", "ma"))) {
    sign <- if (part == "ar") 1 else -1
    values[cov$lags[[part]]] <- sign * map(sign * values[cov$lags[[part]]])
  }
  values
}

decode_arma <- function(cov, free) {
  values <- map_polynomials(cov, decode_with_unit_variance(cov, free), from_partial)
  if (cov$unit) values[["variance"]] <- 1 / arma_variance(values[cov$lags$ar], values[cov$lags$ma])
  values
}

# Levinson's recursion, and its reverse.
from_partial <- function(partial) {
  Reduce(function(ar, last) c(ar - last * rev(ar), last), partial, numeric())
}

to_partial <- function(ar) {
  for (lag in rev(seq_along(ar)[-1L])) {
    earlier <- seq_len(lag - 1L)
    ar[earlier] <- (ar[earlier] + ar[lag] * ar[lag - earlier]) / (1 - ar[lag]^2)
  }
  ar
}

# The first few partial autocorrelations of each polynomial, more densely near a unit root, where a mixed model has
# narrow peaks. The first is taken at the data's usual gap, since shorter lags may leave no trace in the likelihood. An
# autoregression without gaps has one peak.
arma_starts <- function(cov, sites, latent) {
  gap <- max(cov$gap, 1)
  varied <- pmin(lengths(cov$lags), if (length(cov$lags$ma) == 0L && gap == 1) 1L else 3L)
  is_aliased <- gap > 1 && varied[["ar"]] > 1L
  start_region(sum(varied) + is_aliased, function(u) {
    partial <- 0.995 * sinpi(u - 0.5)
    at_gap <- seq_len(if (is_aliased && u[length(u)] > 0.5) varied[["ar"]] else min(varied[["ar"]], 1L))
    partial[at_gap] <- sign(partial[at_gap]) * abs(partial[at_gap])^(1 / gap)
    polynomial <- function(part, before) {
      lags <- seq_len(varied[[part]])
      own <- replace(numeric(length(cov$lags[[part]])), lags, partial[before + lags])
      stats::setNames(from_partial(own), cov$lags[[part]])
    }
    values <- c(variance = 1, polynomial("ar", 0L), -polynomial("ma", varied[["ar"]]))
    replace(values, "variance", cov$scale / arma_variance(values[cov$lags$ar], values[cov$lags$ma]))
  })
}

# The variance of a series whose innovations have variance 1: that of a moving average of the pure autoregression.
arma_variance <- function(ar, ma) {
  check_stationary(ar)
  partial <- c(to_partial(ar), numeric(length(ma)))
  correlations <- 1
  coefficients <- numeric()
  for (lag in seq_along(ma)) {
    left <- prod(1 - partial[seq_len(lag - 1L)]^2)
    correlations[lag + 1L] <- partial[lag] * left + sum(coefficients * rev(correlations[-1L]))
    coefficients <- c(coefficients - partial[lag] * rev(coefficients), partial[lag])
  }
  sum(tcrossprod(c(1, ma)) * stats::toeplitz(correlations)) / prod((1 - partial) * (1 + partial))
}

whiten_arma <- function(cov, shape, values, latent, kept) {
  steps <- if (length(shape) > 1L) shape[kept] else kept
  series <- replace(rep(NA_real_, max(shape)), steps, latent[kept]) / sqrt(values[["variance"]])
  model <- stats::makeARIMA(values[cov$lags$ar], values[cov$lags$ma], numeric(), SSinit = "Rossignol2011")
  stats::KalmanRun(series, model)$resid[steps]
}
