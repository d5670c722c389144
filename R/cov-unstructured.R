# A free covariance matrix between the visits of a group.

#' @rdname tmvn_cov
#' @export
cov_unstructured <- function(groups, variance = NULL, rho = NULL) {
  check_group_formula(groups, "~ visit | id", visits = TRUE)
  if (!is.null(variance)) variance <- vapply(as_finite(variance, "variance"), check_positive, 0, "variance")
  if (!is.null(rho)) rho <- check_correlation_matrix(as_finite(rho, "rho"))
  fixed <- c(variance = NA_real_, rho = NA_real_)[c(is.null(variance), is.null(rho))]
  given <- list(variance = variance, rho = rho)
  new_cov("unstructured", "unstructured", groups, fixed, given = given)
}

check_correlation_matrix <- function(rho) {
  valid <- is.matrix(rho) && isSymmetric(unname(rho)) && all(abs(diag(rho) - 1) < 1e-12) &&
    min(eigen(rho, symmetric = TRUE, only.values = TRUE)$values) > 0
  if (!valid) abort("`rho` must be NULL or a positive definite correlation matrix, with a row for each visit.")
  rho
}

# Text that spells numbers or dates is put in their order.
learn_visits <- function(cov, frame) {
  if (ncol(frame) != 1L || NCOL(frame[[1L]]) != 1L) {
    abort("`groups` must name one variable before `|`, as ~ visit | id does.")
  }
  x <- frame[[1L]]
  read <- spelt_values(x)
  cov$levels <- list(if (is.factor(x)) levels(x) else visit_labels(x[order(as_quantity(read), na.last = NA)]))
  cov$specimens <- if (!is_text(x)) lapply(frame, specimen_of)
  cov$alphabetical <- is.character(read)
  cov
}

visit_labels <- function(x) {
  unique(if (is.numeric(x) && any(abs(as_quantity(x)) >= 1e15)) id_text(x) else as.character(x))
}

unstructured_methods <- function() {
  list(
    prepare = prepare_unstructured, coordinates = unstructured_coordinates, starts = unstructured_starts,
    decode = function(cov, free) map_correlations(cov, with_free(cov, free), from_vine),
    encode = function(cov, values) map_correlations(cov, values, to_vine),
    arrange = function(cov, at, noisy) {
      list(shape = length(cov$visits), size = length(cov$visits), position = visit_of(cov, at))
    },
    place = function(cov, sites, group) {
      list(shape = length(cov$visits), coordinate = visit_of(cov, sites$at), spans = length(cov$visits))
    },
    matrix = unstructured_matrix, sides = unstructured_sides,
    variances = function(cov, sites, values) unname(values[cov$diagonal])[visit_of(cov, sites$at)]
  )
}

unstructured_matrix <- function(cov, shape, values) {
  list(sigma = as_symmetric(values[cov$pairs], shape) * tcrossprod(sqrt(unname(values[cov$diagonal]))))
}

# With up to 210 coordinates, building each side apart would take most of a fit's time. Each coordinate changes only
# one visit's row and column, so their derivatives are found all at once.
unstructured_sides <- function(cov, shape, free, moved) {
  m <- shape
  partial <- with_free(cov, free)
  sigma <- unstructured_matrix(cov, m, map_correlations(cov, partial, from_vine))$sigma
  sds <- sqrt(unname(partial[cov$diagonal]))
  rows <- cbind(sigma / rep(2 * sds^2, each = m), if (is.null(cov$given$rho)) {
    sds * vine_slopes(as_symmetric(partial[cov$pairs], m)) * rep(sds[below_diagonal(row(sigma))], each = m)
  })
  own <- match(names(free), c(cov$diagonal, cov$pairs))
  visits <- rep(c(seq_len(m), below_diagonal(row(sigma)))[own], each = 2L)
  changes <- rows[, rep(own, each = 2L), drop = FALSE] * rep(unlist(moved) - rep(free, each = 2L), each = m)
  lapply(seq_along(visits), function(side) {
    sigma[visits[side], ] <- sigma[visits[side], ] + changes[, side]
    sigma[, visits[side]] <- sigma[, visits[side]] + changes[, side]
    list(kind = "dense", n = as.double(m), values = sigma)
  })
}

visit_of <- function(cov, at) {
  position <- match(at[, 1L], cov$visits)
  if (anyNA(position)) {
    abort("No row in use has the visit \"", cov$levels[[1L]][at[is.na(position)][1L]], "\", so it cannot be predicted.")
  }
  position
}

prepare_unstructured <- function(cov, sites, selected) {
  check_distinct_sites(sites, "visit", "Give each visit of a group one row.")
  cov$visits <- sort(unique(sites$at[, 1L]))
  m <- length(cov$visits)
  if (m < 2L || m > 20L) {
    abort("`groups` must have from 2 to 20 visits, not ", m, ". Try cov_arma() or cov_exponential().")
  }
  labels <- cov$levels[[1L]][cov$visits]
  cov$diagonal <- paste0("variance[", labels, "]")
  cov$pairs <- paste0("rho[", utils::combn(labels, 2L, paste, collapse = ","), "]")
  cov$given <- match_visits(cov$given, labels, isTRUE(cov$alphabetical))
  cov$fixed <- stats::setNames(given_unstructured(cov$given, m), c(cov$diagonal, cov$pairs))
  check_no_variance(cov)
  if (cov$unit) cov$fixed[cov$diagonal] <- 1
  cov
}

# The fixed values in the order of the visits.
match_visits <- function(given, labels, alphabetical) {
  if (length(given$variance) > 1L) {
    names <- sub("^variance\\[(.*)\\]$", "\\1", names(given$variance))
    given$variance <- given$variance[visit_order(names, labels, "variance", alphabetical)]
  }
  if (!is.null(given$rho)) {
    names <- if (is.null(rownames(given$rho))) colnames(given$rho) else rownames(given$rho)
    if (is_reordering(names, colnames(given$rho))) abort("`rho` must name its rows and its columns in the same order.")
    at <- visit_order(names, labels, "rho", alphabetical)
    given$rho <- given$rho[at, at, drop = FALSE]
  }
  given
}

# An index that is TRUE, for the order as given, unless `names` has every visit.
visit_order <- function(names, labels, arg, alphabetical) {
  at <- match(id_text(labels), id_text(names))
  if (!anyNA(at) && !anyDuplicated(names)) {
    return(at)
  }
  if (length(names) > 0L || alphabetical) {
    warn(
      "`", arg, "` does not name the visits, so it is read in the order ", show_some(labels), ". ",
      "Give it those names."
    )
  }
  TRUE
}

given_unstructured <- function(given, m) {
  if (!length(given$variance) %in% c(0L, 1L, m) || !NROW(given$rho) %in% c(0L, m)) {
    abort("There are ", m, " visits, so `variance` must have length 1 or ", m, ", and `rho` must have ", m, " rows.")
  }
  c(
    rep_len(if (is.null(given$variance)) NA_real_ else given$variance, m),
    if (is.null(given$rho)) rep(NA_real_, choose(m, 2L)) else below_diagonal(given$rho)
  )
}

unstructured_coordinates <- function(cov) {
  free_coordinates(cov, each_of(cov$diagonal, positive(cov$scale)), each_of(cov$pairs, between(-1, 1)))
}

unstructured_starts <- function(cov, sites, latent) {
  group <- match(sites$group, unique(sites$group))
  visit <- visit_of(cov, sites$at)
  wide <- replace(matrix(0, max(group), length(cov$visits)), cbind(group, visit), latent)
  variances <- as.vector(tapply(latent^2, visit, mean)) / mean(latent^2) + 0.01
  correlation <- stats::cov2cor(crossprod(wide) + diag(mean(latent^2), ncol(wide)))
  start_region(0, function(u) stats::setNames(c(cov$scale * variances, below_diagonal(correlation)), names(cov$fixed)))
}

map_correlations <- function(cov, values, map) {
  if (is.null(cov$given$rho)) values[cov$pairs] <- map(as_symmetric(values[cov$pairs], length(cov$visits)))
  values
}

below_diagonal <- function(x) {
  x[lower.tri(x)]
}

as_symmetric <- function(below, m) {
  x <- diag(0.5, m)
  x[lower.tri(x)] <- below
  x + t(x)
}

# The coordinates are the correlations of visits i > j given the visits before j. Any values in (-1, 1) give a positive
# definite matrix (Lewandowski, Kurowicka and Joe, 2009).
from_vine <- function(partial) {
  below_diagonal(tcrossprod(vine_root(partial)$root))
}

# The correlations' Cholesky factor, which is the partial correlations times the `sds` given the earlier visits.
vine_root <- function(partial) {
  partial <- partial * lower.tri(partial, diag = TRUE)
  sds <- partial
  left <- 1
  for (j in seq_len(ncol(sds))) {
    sds[, j] <- sqrt(left)
    left <- left * (1 - partial[, j]^2)
  }
  list(root = partial * sds, sds = sds)
}

# A column for each partial correlation of visits i > j: the derivatives of all correlations with visit i.
vine_slopes <- function(partial) {
  vine <- vine_root(partial)
  i <- below_diagonal(row(partial))
  j <- below_diagonal(col(partial))
  value <- below_diagonal(partial)
  in_root <- vine$root[i, , drop = FALSE] * outer(j, seq_len(ncol(partial)), `<`) * -value / (1 - value^2)
  in_root[cbind(seq_along(i), j)] <- below_diagonal(vine$sds)
  tcrossprod(vine$root, in_root)
}

to_vine <- function(correlation) {
  root <- tryCatch(t(chol(correlation)), error = function(error) correlation * NaN)
  left <- 1 - t(apply(root^2, 1L, cumsum)) + root^2
  below_diagonal(root) / sqrt(below_diagonal(left))
}
