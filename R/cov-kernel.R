# Covariances that are a function of the distance between sites.

#' @rdname tmvn_cov
#' @export
cov_exponential <- function(sites = NULL, range = NULL, variance = NULL, nugget = NULL, axes = NULL) {
  new_kernel_cov("exponential", sites, range, variance, nugget, axes)
}

#' @rdname tmvn_cov
#' @export
cov_matern <- function(sites = NULL, smoothness = 1.5, range = NULL, variance = NULL, nugget = NULL, axes = NULL) {
  new_kernel_cov("Matern", sites, range, variance, nugget, axes, fixed_shape("kernel", smoothness, "smoothness"))
}

#' @rdname tmvn_cov
#' @export
cov_kernel <- function(sites = NULL, correlation, range = NULL, variance = NULL, nugget = NULL, axes = NULL,
                       shape = NULL) {
  kind <- correlation_kind(correlation)
  title <- sub("( kernel)?$", " kernel", tolower(kernels[[kind]]$title))
  shape <- fixed_shape(kind, shape, "shape", correlation)
  `$<-`(new_kernel_cov(title, sites, range, variance, nugget, axes, shape), "correlation", correlation)
}

# The kernel's own parameter under its name, which is NA if it is to be estimated, or NULL if there is none.
fixed_shape <- function(kind, value, arg, correlation = NULL) {
  name <- kernels[[kind]]$shape
  if (is.null(value) && !is.null(name)) {
    return(stats::setNames(NA_real_, name))
  }
  unlist(kernel_shape(kind, value, correlation, arg)[name])
}

kernel_kind <- function(cov) {
  if (is.null(cov$correlation)) "kernel" else correlation_kind(cov$correlation)
}

new_kernel_cov <- function(title, sites, range, variance, nugget, axes, shape = NULL) {
  if (!is.null(axes) && !(is.numeric(axes) && length(axes) > 0L && setequal(axes, seq_along(unique(axes))))) {
    abort("`axes` must number the ranges from 1 without a gap, as c(1, 1, 2) does, not be ", describe(axes), ".")
  }
  ranges <- if (max(axes, 1) == 1) "range" else paste0("range", seq_len(max(axes)))
  range <- fixed_or_free_vector(range, "range", ranges)
  for (value in range[!is.na(range)]) check_positive(value, "range")
  fixed <- c(
    variance = fixed_or_free(variance, "variance"), range, nugget = fixed_or_free(nugget, "nugget", or_zero = TRUE),
    shape
  )
  new_cov("kernel", title, check_site_formula(sites, "sites", "~ x + y"), fixed, axes = axes, ranges = ranges)
}

kernel_methods <- function() {
  list(
    locate = locate_points, prepare = prepare_kernel, coordinates = kernel_coordinates, decode = decode_kernel,
    encode = encode_kernel, starts = kernel_starts, matrix = kernel_matrix, whiten = whiten_kernel,
    place = function(cov, sites, group) {
      list(shape = list(at = unname(sites$at), noisy = TRUE), coordinate = seq_along(group), spans = 0)
    },
    arrange = function(cov, at, noisy) {
      shape <- list(at = unname(at), noisy = if (all(noisy)) TRUE else noisy)
      list(shape = shape, size = nrow(at), position = seq_len(nrow(at)))
    },
    variances = function(cov, sites, values) values[["variance"]] + values[["nugget"]],
    noise = function(cov, values) values[["nugget"]]
  )
}

prepare_kernel <- function(cov, sites, selected) {
  check_kernel_variables(cov, sites$at)
  if (length(cov$ranges) == 1L) cov$axes <- rep(1L, ncol(sites$at))
  if (length(cov$axes) != ncol(sites$at)) {
    abort("`axes` has length ", length(cov$axes), ", but there are ", ncol(sites$at), " coordinates. Give one each.")
  }
  if (identical(cov$fixed[["nugget"]], 0)) {
    check_distinct_sites(sites, "site, which `nugget = 0` does not allow", "Leave `nugget` NULL, or merge the rows.")
  }
  cov$used <- nrow(sites$at)
  # The root mean square distance from the middle of a group, along the axes of each range.
  squares <- apply(sites$at, 2L, function(x) mean((x - stats::ave(x, sites$group))^2))
  cov$extent <- stats::setNames(sqrt(as.vector(rowsum(squares, cov$axes))), cov$ranges)
  lost <- cov$ranges[cov$extent == 0 & is.na(cov$fixed[cov$ranges])]
  if (length(lost) > 0L) abort("`sites` does not vary, so `", lost[1L], "` cannot be estimated. Fix it or drop it.")
  if (cov$unit) fix_unit_variance(cov) else cov
}

# In a correlation, either of `variance` and `nugget` settles the other.
fix_unit_variance <- function(cov) {
  parts <- cov$fixed[c("variance", "nugget")]
  parts[is.na(parts)] <- 1 - rev(parts)[is.na(parts)]
  if (!anyNA(parts) && (abs(sum(parts) - 1) > 1e-12 || parts[[1L]] <= 0 || parts[[2L]] < 0)) {
    abort("For this `family`, `variance` and `nugget` must add up to 1. Fix at most one of them, within that limit.")
  }
  cov$fixed[names(parts)] <- parts
  cov
}

# Where both are free, the coordinates of `variance` and `nugget` are their sum and the nugget's share of it. The data
# tell those two apart, and either part can then reach zero.
shares_variance <- function(cov) {
  all(is.na(cov$fixed[c("variance", "nugget")]))
}

kernel_coordinates <- function(cov) {
  nugget <- if (shares_variance(cov)) {
    # Many rows can tell a small share from zero, and the likelihood is then a parabola only in its logarithm.
    # A stored fit may lack `used`, and then has that number as `rows`.
    reach <- max(4, log(min(cov$used, cov$rows) / 20))
    between(0, 1 - 1e-8, TRUE, limits = c(0, if (cov$unit) 1 else Inf), upper_name = "variance", reach = reach)
  } else {
    zero_or_more(cov$scale)
  }
  ranges <- lapply(cov$extent, positive, least = 1e-6, most = 1e5)
  row <- kernels[[kernel_kind(cov)]]
  limits <- c(0, if (identical(row$sought[2L], row$most)) row$most else Inf)
  shape <- if (!is.null(row$shape)) each_of(row$shape, positive(1, row$sought[1L], row$sought[2L], limits))
  free_coordinates(cov, ranges, list(nugget = nugget), shape)
}

decode_kernel <- function(cov, free) {
  values <- with_free(cov, free)
  if (!shares_variance(cov)) {
    return(values)
  }
  total <- if (cov$unit) 1 else values[["variance"]]
  replace(values, c("variance", "nugget"), total * c(1 - values[["nugget"]], values[["nugget"]]))
}

encode_kernel <- function(cov, values) {
  if (!shares_variance(cov)) {
    return(values)
  }
  total <- if (cov$unit) 1 else values[["variance"]] + values[["nugget"]]
  replace(values, c("variance", "nugget"), c(total, values[["nugget"]] / total))
}

# Each range from under the closest sites' distance to past the map's, by the nugget's share of the variance. A weak
# field shows only at a large share and a smooth one only at a small share, so the shares are denser near both ends.
kernel_starts <- function(cov, sites, latent) {
  free <- names(which(is.na(cov$fixed[setdiff(names(cov$fixed), "variance")])))
  shortest <- vapply(seq_along(cov$ranges), function(k) shortest_range(sites, cov$axes == k, cov$extent[[k]]), 0)
  row <- kernels[[kernel_kind(cov)]]
  shapes <- pmin(c(0.25, 16), c(row$sought[2L], Inf)[1L])
  start_region(length(free), function(u) {
    u <- c(stats::setNames(u, free), stats::setNames(rep(0.5, length(cov$fixed)), names(cov$fixed)))
    share <- 0.98 * sinpi(u[["nugget"]] / 2)^2
    c(
      variance = (1 - share) * cov$scale, nugget = share * cov$scale,
      stats::setNames(shortest * (5 * cov$extent / shortest)^u[cov$ranges], cov$ranges),
      shapes[1L] * (shapes[2L] / shapes[1L])^u[intersect(row$shape, free)]
    )
  })
}

# A range at which only the closest few pairs of sites are correlated, along some axes. Few pairs cannot make a peak of
# their own among many rows, so there it is that of the closest tenth.
shortest_range <- function(sites, axes, extent) {
  along <- order(sites$group, sites$at[, which(axes)[1L]], method = "radix")
  at <- sites$at[along, axes, drop = FALSE]
  group <- match(sites$group, sites$group)[along]
  n <- length(along)
  nearest <- rep(Inf, n)
  for (lag in seq_len(min(n - 1L, if (sum(axes) == 1L) 1L else 20L))) {
    first <- seq_len(n - lag)
    squares <- rowSums((at[first, , drop = FALSE] - at[first + lag, , drop = FALSE])^2)
    nearest[first] <- pmin(nearest[first], replace(squares, squares == 0 | group[first] != group[first + lag], Inf))
  }
  nearest <- sqrt(nearest[is.finite(nearest)])
  if (length(nearest) == 0L) {
    return(extent)
  }
  max(stats::quantile(nearest, if (n > 1000L) 0.2 else 0, names = FALSE) * if (n > 1000L) 1 else 0.4, 1e-4 * extent)
}

kernel_matrix <- function(cov, shape, values) {
  range <- unname(values[cov$ranges])
  if (length(range) > 1L) range <- range[cov$axes]
  kind <- kernel_kind(cov)
  row <- kernels[[kind]]
  own <- if (any(row$shape %in% names(values))) values[[row$shape]] else row$usual
  sites <- new_sites(shape$at)
  nugget <- values[["nugget"]] * shape$noisy
  shape <- kernel_shape(kind, own, cov$correlation)
  list(sigma = new_spec(kernel_fields(shape, sites, range, values[["variance"]], nugget)))
}

# A large map is halved along its longest axis until the tiles can be factored.
whiten_kernel <- function(cov, shape, values, latent, kept) {
  if (length(latent) <= 1000L) {
    return(whiten_densely(cov, shape, values, latent, kept))
  }
  longest <- which.max(apply(shape$at, 2L, stats::sd) / values[cov$ranges][cov$axes])
  first <- rank(shape$at[, longest], ties.method = "first") <= length(latent) / 2
  for (half in list(which(first), which(!first))) {
    tile <- list(at = shape$at[half, , drop = FALSE], noisy = TRUE)
    latent[half] <- whiten_kernel(cov, tile, values, latent[half], seq_along(half))
  }
  latent[kept]
}
