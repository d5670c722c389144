# predict(type = "excursion"): the rows whose responses are all above a threshold at once.

predict_excursion <- function(fit, target, wants, alpha) {
  if (length(target$eta) == 0L) abort("`newdata` has no complete row, so there is no set to find.")
  sites <- target$design$sites
  if (any(sites$group != sites$group[1L])) {
    abort("`newdata` holds several groups, but an excursion set is of one map or series. Give one group at a time.")
  }
  sites <- level_sites(sites, wants$noise)
  if (ncol(sites$at) > 0L && anyDuplicated(site_keys(sites))) {
    abort("Two rows of `newdata` are at the same site. For an excursion set, give each site once.")
  }
  problem <- latent_problem(fit, sites)
  levels <- latent_levels(fit, target, wants) * latent_scale(fit$model$cov, sites, fit$values)
  answer <- function(lower, upper, matrix, shape, at) {
    control <- fit$control
    control["tol"] <- list(NULL)
    request <- new_request("excursion", lower, upper, 0, matrix$sigma, matrix$precision, moments_method(fit), control)
    do.call(cbind, excursion_chances(request, at, levels, "above"))
  }
  chances <- all_rows(by_group(fit, problem, fit$values, latent_box(fit$model, fit$values)$box, 3L, answer), target)
  chances <- list(marginal = chances[, 1L], joint = chances[, 2L], error = chances[, 3L])
  locations <- if (!is.null(target$geometry)) sf::st_coordinates(target$geometry) else site_table(sites, target)
  threshold <- all_rows(cbind(wants$threshold), target)[, 1L]
  new_excursion(chances, seq_along(target$names), unname(threshold), "above", alpha, locations)
}

# The latent value above which each row is over its threshold.
latent_levels <- function(fit, target, wants) {
  law <- new_law(fit, target$eta, target$trials, list())
  if (!is.null(wants$noise)) {
    if (!fit$model$cov$kind %in% c("kernel", "custom") && any(wants$noise > 0)) {
      abort("`nugget = FALSE` gives an excursion set only for a map. Use `nugget = TRUE`.")
    }
    if (is_counted(law$family)) {
      return(level_for_mean(law, wants$noise, wants$threshold))
    }
  }
  pmax(pmin(law_cut(law, threshold_total(law, wants$threshold)), 1e300), -1e300)
}

# The coordinates of the rows asked for, or NULL where they are only row numbers or some are missing.
site_table <- function(sites, target) {
  has_axes <- ncol(sites$at) > 0L && !identical(colnames(sites$at), "row")
  if (has_axes && length(target$kept) == length(target$names)) sites$at
}
