# Where each row is, and how the rows fall into independent problems for the core.
#
# `sites` is a list with an entry for each row: `at`, a numeric matrix of coordinates; `group`, a character vector;
# and `noisy`, which is FALSE for a row that stands for the underlying level, without the nugget.

check_site_formula <- function(formula, arg, example) {
  if (!is.null(formula) && (!inherits(formula, "formula") || length(formula) != 2L)) {
    abort("`", arg, "` must be a one-sided formula such as ", example, ", not ", describe(formula), ".")
  }
  formula
}

# The two sides of `|`, each as a formula or NULL.
split_site_formula <- function(formula) {
  right <- formula[[2L]]
  sides <- if (is.call(right) && identical(right[[1L]], quote(`|`))) as.list(right)[-1L] else list(right, NULL)
  lapply(stats::setNames(sides, c("at", "group")), function(side) {
    if (length(all.vars(side)) > 0L) `[[<-`(formula, 2L, side)
  })
}

# One side of the formula. `seen` describes its variables.
site_frame <- function(formula, data, n, source, seen = NULL, ids = FALSE) {
  table <- if (source == "data") plain_table(data) else hold_variables(data, formula, seen, ids)
  if (ids) table <- spell_long_ids(table, formula)
  if (source != "data") check_own_rows(variables_of(stats::terms(formula)), table, environment(formula))
  frame <- evaluate_frame(formula, table, "The formula of `covariance`", source)
  if (nrow(frame) != n) {
    abort("The formula of `covariance` gives ", show_count(nrow(frame)), " sites for ", show_count(n), " rows.")
  }
  frame
}

# factor() and paste() keep fifteen digits, so a formula that only labels or joins ids gets the longer ones as text.
spell_long_ids <- function(table, formula) {
  calls <- setdiff(all.names(formula), c(all.vars(formula), "~", "+", ":", "/", "("))
  labelling <- c("factor", "as.factor", "interaction", "paste", "paste0", "as.character")
  is_long <- function(x) is.double(x) && !is.object(x) && any(abs(x) >= 1e15, na.rm = TRUE)
  if (length(calls) > 0L && all(calls %in% labelling)) {
    for (name in names(Filter(is_long, as.list(table)))) table[[name]] <- id_text(table[[name]])
  }
  table
}

# Keeps what makes new data comparable: the terms, with the constants of any scale(), the CRS, what was `seen` of each
# side's variables, and for each coordinate its `levels` or its specimen.
learn_sites <- function(cov, data, selected) {
  n <- length(selected)
  sides <- split_site_formula(cov$formula)
  cov$grouping <- sides$group
  cov$seen <- lapply(sides, function(side) learn_variables(side, plain_table(data), environment(cov$formula), n))
  if (inherits(data, "sf")) cov$crs <- sf::st_crs(data)
  if (cov$kind %in% c("sar", "custom")) cov <- learn_rows(cov, plain_table(data))
  if (is.null(sides$at)) {
    return(cov)
  }
  frame <- site_frame(sides$at, data, n, "data")
  cov$terms <- attr(frame, "terms")
  switch(cov$kind,
    kernel = learn_points(cov, frame),
    arma = learn_steps(cov, frame, suppressWarnings(groups_of_rows(cov, data, n, "data")), selected),
    unstructured = learn_visits(cov, frame)
  )
}

# Text is read as the numbers or times that it spells. Any other text, and a factor, is read as levels.
learn_coordinates <- function(cov, frame) {
  read <- lapply(frame, spelt_values)
  cov$levels <- lapply(read, function(x) if (is_text(x)) levels(as.factor(x)))
  cov$specimens <- lapply(Filter(Negate(is_text), read), specimen_of)
  cov
}

spelt_values <- function(x) {
  parsed <- if (is.character(x)) parse_text(x)
  if (is.null(parsed)) x else parsed
}

sites_of_rows <- function(cov, data, n, source = "data") {
  group <- groups_of_rows(cov, data, n, source)
  at <- if (is.null(cov$terms)) {
    cov_methods(cov)$locate(cov, data, group)
  } else {
    frame <- site_frame(cov$terms, data, n, source, cov$seen$at)
    frame <- hold_columns(frame, cov$specimens)
    numbers <- do.call(cbind, Map(site_numbers, frame, cov$levels, names(frame)))
    if (is.null(cov$ratios)) in_steps(numbers, cov$step) else numbers * rep(cov$ratios, each = n)
  }
  rownames(at) <- NULL
  list(at = at, group = group, noisy = rep(TRUE, n))
}

groups_of_rows <- function(cov, data, n, source) {
  if (is.null(cov$grouping)) {
    return(rep("all", n))
  }
  frame <- site_frame(cov$grouping, data, n, source, cov$seen$group, ids = TRUE)
  # A stored fit without `seen` has its groups under the names that paste() alone gives.
  labels <- if (is.null(cov$seen)) frame else Map(group_labels, frame, names(frame))
  replace(do.call(paste, c(unname(labels), sep = ":")), !stats::complete.cases(lapply(frame, as_quantity)), NA)
}

# A colon joins the labels of several variables, so one within a label is escaped.
group_labels <- function(x, name) {
  if (is.double(x) && !is.object(x) && any(abs(x) > 2^53 & is.finite(x))) {
    warn("`", name, "` has ids too long for a double, so some may have merged. Read them as text or as integer64.")
  }
  gsub("([:\\\\])", "\\\\\\1", id_text(x))
}

site_numbers <- function(x, levels, name) {
  numbers <- matrix(as.double(if (is.null(levels)) as_quantity(x) else level_codes(x, levels, name)), NROW(x), NCOL(x))
  `colnames<-`(numbers, rep(name, ncol(numbers)))
}

check_finite_sites <- function(sites) {
  infinite <- colnames(sites$at)[colSums(is.infinite(sites$at)) > 0]
  if (length(infinite) > 0L) abort("`", infinite[1L], "` in `covariance` has an infinite value. Drop that row.")
}

check_same_axes <- function(new, old) {
  if (ncol(new$at) != ncol(old$at)) {
    abort(
      "The sites of `newdata` have ", ncol(new$at), " coordinates, but those of `data` have ", ncol(old$at), ". ",
      "Give both a Z coordinate, or drop it with sf::st_zm()."
    )
  }
}

is_located <- function(sites) {
  !is.na(sites$group) & rowSums(is.na(sites$at)) == 0
}

take_sites <- function(sites, rows) {
  list(at = sites$at[rows, , drop = FALSE], group = sites$group[rows], noisy = sites$noisy[rows])
}

join_sites <- function(a, b) {
  list(at = rbind(a$at, b$at), group = c(a$group, b$group), noisy = c(a$noisy, b$noisy))
}

# Equal for rows at the same site of the same group.
site_keys <- function(sites) {
  key <- match(sites$group, sites$group)
  for (axis in seq_len(ncol(sites$at))) {
    pair <- complex(real = key, imaginary = sites$at[, axis])
    key <- match(pair, pair)
  }
  key
}

check_distinct_sites <- function(sites, what, remedy) {
  if (anyDuplicated(site_keys(sites))) {
    grouped <- any(sites$group != sites$group[1L])
    abort(
      "In `covariance`, two rows", if (grouped) paste(" of group", sites$group[anyDuplicated(site_keys(sites))]),
      " have the same ", what, ". ", remedy
    )
  }
}

# A list of blocks. The `count` groups of a block share a matrix of `size` coordinates, which `shape` describes, so
# they go to the core in one call. `cells` are the places of its `rows` among all those coordinates, group by group.
new_layout <- function(cov, sites) {
  arrange <- cov_methods(cov)$arrange
  members <- unname(split(seq_along(sites$group), match(sites$group, sites$group)))
  groups <- lapply(members, function(rows) arrange(cov, sites$at[rows, , drop = FALSE], sites$noisy[rows]))
  shape_key <- function(group) paste(sprintf("%a", as.double(unlist(group$shape, use.names = FALSE))), collapse = "")
  keys <- if (length(groups) == 1L) "" else vapply(groups, shape_key, "")
  lapply(unname(split(seq_along(groups), match(keys, keys))), function(alike) {
    first <- groups[[alike[1L]]]
    cells <- Map(function(group, before) group$position + before * first$size, groups[alike], seq_along(alike) - 1)
    list(
      shape = first$shape, size = first$size, count = length(alike), rows = unlist(members[alike]),
      cells = unlist(cells)
    )
  })
}

# A block's bounds, with a column for each group. `box` may stop short of the last rows, which are then unbounded,
# like the coordinates that have no row.
block_box <- function(block, box) {
  given <- block$rows <= length(box$lower)
  fill <- function(side, unbounded) {
    replace(matrix(unbounded, block$size, block$count), block$cells[given], side[block$rows[given]])
  }
  list(lower = fill(box$lower, -Inf), upper = fill(box$upper, Inf))
}

# For the models whose matrix has a row for each row of the data.
learn_rows <- function(cov, table) {
  cov$row_names <- if (!is.null(table)) attr(table, "row.names")
  if (is.null(cov$regions) || length(cov$regions) != cov$rows) cov else match_regions(cov, table)
}

locate_by_row <- function(cov, data, group) {
  if (!is.null(cov$size) && length(group) != cov$size) {
    abort(
      "`covariance` describes ", show_count(cov$size), " rows, but the data have ", show_count(length(group)),
      ". Give every row, in order, with a missing response where there is only a prediction to make."
    )
  }
  if (!is.null(cov$row_names) && is_reordering(row.names(data), as.character(cov$row_names))) {
    warn("`newdata` has the row names of `data` in another order, but is read by position. Sort it as `data` was.")
  }
  cbind(row = as.double(seq_along(group)))
}

arrange_by_row <- function(cov, at, noisy) {
  list(shape = cov$size, size = cov$size, position = at[, 1L])
}

place_by_row <- function(cov, sites, group) {
  list(shape = cov$size, coordinate = sites$at[, 1L], spans = cov$size)
}
