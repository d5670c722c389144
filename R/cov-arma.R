# Stationary series. A group's latent vector has a coordinate for every step from its first row to its last.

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
    starts = arma_starts, arrange = arrange_steps, whiten = whiten_arma,
    matrix = function(cov, shape, values) list(sigma = arma_spec(cov, shape, values)),
    variances = function(cov, sites, values) as.matrix(arma_spec(cov, 1, values))[[1L]]
  )
}

arma_spec <- function(cov, n, values) {
  spec_arma(n, unname(values[cov$lags$ar]), unname(values[cov$lags$ma]), values[["variance"]])
}

arrange_steps <- function(cov, at, noisy) {
  position <- at[, 1L] - min(at) + 1
  if (any(abs(position - round(position)) > 1e-6)) refuse_time("has values that are not a whole number of steps apart")
  position <- round(position)
  if (max(position) > max_dimension) refuse_time(paste("spans", show_count(max(position)), "steps"))
  list(shape = max(position), size = max(position), position = position)
}

# A polynomial with no fixed coefficient is sought through its partial autocorrelations, so that every trial is
# stationary and invertible (Jones, 1980). One with some fixed is sought directly, and a bad trial fails.
is_wholly_free <- function(cov, part) {
  all(is.na(cov$fixed[cov$lags[[part]]]))
}

arma_coordinates <- function(cov) {
  polynomial <- function(part) {
    names <- cov$lags[[part]]
    limits <- if (length(names) == 1L) c(-1, 1) else c(-Inf, Inf)
    each_of(names, if (is_wholly_free(cov, part)) between(-1, 1, limits = limits) else any_number(1))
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
  if (cov$unit) values[["variance"]] <- 1 / as.matrix(arma_spec(cov, 1, values))[[1L]]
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

# White noise, and what arima() makes of the rough latent values. A mixed model often has several maxima, so arima()
# then starts from three places.
arma_starts <- function(cov, sites, latent) {
  orders <- lengths(cov$lags)
  series <- as_one_series(sites, latent / sqrt(mean(latent^2)))
  names <- unlist(cov$lags, use.names = FALSE)
  fits <- lapply(if (all(orders > 0L)) c(0, 0.6, -0.6) else 0, function(tilt) {
    init <- tilt * c(seq_len(orders[["ar"]]) == 1L, -(seq_len(orders[["ma"]]) == 1L))
    rough <- function() {
      stats::arima(series, c(orders[["ar"]], 0, orders[["ma"]]), include.mean = FALSE, init = init, method = "ML")
    }
    tryCatch(suppressWarnings(rough()), error = function(error) NULL)
  })
  found <- lapply(Filter(Negate(is.null), fits), function(fit) c(variance = fit$sigma2 * cov$scale, fit$coef))
  c(found, list(c(variance = cov$scale, stats::setNames(numeric(length(names)), names))))
}

# The groups end to end, with gaps between them. The first few thousand steps are enough for a start.
as_one_series <- function(sites, latent) {
  along <- order(sites$group, sites$at[, 1L])
  gap <- 20
  steps <- ifelse(duplicated(sites$group[along]), pmin(c(0, diff(sites$at[along, 1L])), gap), gap)
  place <- round(cumsum(steps)) - gap + 1
  replace(rep(NA_real_, min(max(place), 5000)), place[place <= 5000], latent[along][place <= 5000])
}

whiten_arma <- function(cov, shape, values, latent, kept) {
  series <- replace(rep(NA_real_, shape), kept, latent[kept]) / sqrt(values[["variance"]])
  model <- stats::makeARIMA(values[cov$lags$ar], values[cov$lags$ma], numeric(), SSinit = "Rossignol2011")
  stats::KalmanRun(series, model)$resid[kept]
}
