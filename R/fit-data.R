# From a formula and data to a model: plain data that hold all that the likelihood needs.
#
# A `design` describes some rows: `x`, `offset`, `sites` and `names`. Under a lag model each row's mean depends on all
# the others, so `x` and `offset` keep every row, and `lagged` says which of them the design is about.

# `extras` holds the expressions for `subset`, `weights` and `offset`, which are looked up in the data first.
new_model <- function(formula, data, cov, family, extras, na_action, contrasts) {
  check_no_specials(formula)
  table <- plain_table(data)
  frame <- evaluate_frame(formula, table, "`formula`", "data")
  frame[] <- lapply(frame, as_quantity)
  terms <- attr(frame, "terms")
  n <- nrow(frame)
  extra <- function(arg) numbers_by_row(extras[[arg]], arg, table, frame)
  selected <- as_selection(evaluate_extra(extras$subset, "subset", table, environment(terms)), row.names(frame))
  cov <- learn_sites(c(cov, rows = n), data, selected)
  sites <- sites_of_rows(cov, data, n)
  y <- in_first_unit(frame[[1L]], formula[[2L]], table, environment(terms))
  unit <- unit_of(y, "formula")
  offset <- total_offset(frame, extra("offset"), unit)

  described <- selected & is_located(sites) & !is.na(offset) & has_covariates(frame)
  read <- read_response(family, only_in(y, described), only_in(extra("weights"), described))
  family <- read$family
  cov <- c(cov, unit = family$discrete, additive = family$additive)
  used <- which(described & is_informative(read$response))
  if (length(used) == 0L) abort("No row has a response, its covariates and its site. Check `data` and `subset`.")
  frame <- keep_levels_of(frame, used)
  columns <- list(
    terms = terms, xlevels = stats::.getXlevels(terms, frame), offset = extras$offset, contrasts = contrasts,
    intercept = is.null(family$levels), response_unit = unit,
    seen = learn_variables(mean_expression(terms, extras$offset), table, environment(terms), n),
    specimens = lapply(Filter(Negate(is_text), as.list(frame)[-1L]), specimen_of)
  )
  x <- design_matrix(columns, frame)
  columns[c("contrasts", "assign")] <- list(attr(x, "contrasts"), attr(x, "assign"))
  cov <- cov_methods(cov)$prepare(cov, take_sites(sites, used), take_sites(sites, selected & is_located(sites)))
  rows <- function(which) new_design(cov, x, offset, sites, row.names(frame), which)
  list(
    family = family, cov = cov, columns = columns, response = read$response[used, ], design = rows(used),
    unanswered = rows(setdiff(which(described & !is.na(rowSums(x))), used)),
    na.action = omitted_rows(na_action, row.names(frame), selected, used)
  )
}

# All that the mean is computed from, as one call.
mean_expression <- function(terms, offset) {
  as.call(c(quote(list), variables_of(stats::delete.response(terms)), offset))
}

# cbind() drops units, so a response cbind(lower, upper) whose ends have them is bound again.
in_first_unit <- function(y, call, table, home) {
  if (!is.call(call) || !identical(call[[1L]], quote(cbind)) || length(call) != 3L) {
    return(y)
  }
  ends <- lapply(as.list(call)[-1L], function(end) suppressWarnings(evaluate_extra(end, "formula", table, home)))
  units <- unlist(lapply(ends, column_unit))
  if (length(units) < 2L) {
    return(y)
  }
  ratio <- unit_ratio(ends[[2L]], ends[[1L]])
  if (is.na(ratio)) abort("The response's ends are in ", units[1L], " and in ", units[2L], ". Give both in one unit.")
  y <- cbind(as.double(ends[[1L]]), ratio * as.double(ends[[2L]]))
  if (inherits(ends[[1L]], "units")) with_class_of(y, specimen_of(ends[[1L]])) else y
}

# The value of `weights` or `offset`.
numbers_by_row <- function(expression, arg, table, frame) {
  value <- as_quantity(evaluate_extra(expression, arg, table, environment(attr(frame, "terms"))))
  n <- nrow(frame)
  if (!is.null(value) && (!is.numeric(value) || length(value) != n)) {
    abort("`", arg, "` must have a number for each of the ", show_count(n), " rows, not be ", describe(value), ".")
  }
  if (is_reordering(names(value), row.names(frame))) {
    warn("`", arg, "` has the names of the rows in another order, but is read by position. Sort it, or unname() it.")
  }
  value
}

# A vector or matrix that is missing outside `rows`, so that no check or level depends on a row that is left out.
only_in <- function(x, rows) {
  values <- unclass(x)
  if (is.null(x) || all(rows)) x else `oldClass<-`(replace(values, rep_len(!rows, length(values)), NA), oldClass(x))
}

read_response <- function(family, y, weights) {
  if (!is.null(weights) && family$name != "binomial") {
    abort("`weights` are the numbers of trials of binomial(), and mean nothing for the ", family$name, " family.")
  }
  family_methods(family)$read(family, y, weights)
}

# `unit` is that of the response, or NULL.
total_offset <- function(frame, given, unit) {
  offset <- numeric(nrow(frame))
  for (part in c(as.list(frame)[attr(attr(frame, "terms"), "offset")], if (!is.null(given)) list(given))) {
    if (!is.numeric(part) && !is.logical(part)) abort("An offset must be numeric, not ", describe(part), ".")
    if (!is.null(unit) && !is.null(unit_of(part, "offset"))) part <- convert_unit(part, unit, "offset", "formula")
    offset <- offset + as.double(part)
  }
  offset
}

as_selection <- function(subset, names) {
  if (is.null(subset)) {
    return(rep(TRUE, length(names)))
  }
  rows <- tryCatch(stats::setNames(seq_along(names), names)[subset], error = function(error) c(0L, 0L))
  if (anyDuplicated(rows, incomparables = NA) || is.logical(subset) && length(subset) > length(names)) {
    abort("`subset` must be a logical vector, or the numbers or names of distinct rows, not ", describe(subset), ".")
  }
  seq_along(names) %in% rows
}

has_covariates <- function(frame) {
  if (ncol(frame) == 1L) TRUE else stats::complete.cases(frame[-1L])
}

# A level that no row in use has would get a column of zeros.
keep_levels_of <- function(frame, used) {
  for (name in names(frame)[-1L]) {
    x <- frame[[name]]
    if (!is_text(x)) next
    present <- levels(factor(x[used], exclude = NULL))
    if (length(present) < 2L) {
      abort("`", name, "` has only the level \"", present, "\" in the rows in use. Drop it from `formula`.")
    }
    if (!identical(levels(x), present)) frame[[name]] <- as_levels(match(as.character(x), present), present, x)
  }
  frame
}

# A factor with these `codes`, ordered if `like` is. factor() would lose the level that addNA() makes.
as_levels <- function(codes, levels, like) {
  structure(codes, levels = levels, class = c(if (is.ordered(like)) "ordered", "factor"))
}

# Thresholds take the place of an ordinal model's intercept.
design_matrix <- function(columns, frame) {
  terms <- attr(frame, "terms")
  if (!columns$intercept) attr(terms, "intercept") <- 1L
  full <- stats::model.matrix(terms, frame, columns$contrasts)
  kept <- columns$intercept | attr(full, "assign") > 0L
  x <- `rownames<-`(full[, kept, drop = FALSE], NULL)
  structure(x, assign = attr(full, "assign")[kept], contrasts = attr(full, "contrasts"))
}

new_design <- function(cov, x, offset, sites, names, rows) {
  kept <- if (isTRUE(cov$lagged)) seq_along(offset) else rows
  design <- list(
    x = x[kept, , drop = FALSE], offset = offset[kept], sites = take_sites(sites, rows), names = names[rows],
    rows = rows, lagged = isTRUE(cov$lagged)
  )
  check_finite_sites(design$sites)
  bad <- which(!is.finite(cbind(design$x, design$offset)), arr.ind = TRUE)
  if (nrow(bad) > 0L) {
    abort(
      "`", c(colnames(x), "offset")[bad[1L, 2L]], "` is not finite in row ", show_count(kept[bad[1L, 1L]]), ". ",
      if (design$lagged) "With `lag = TRUE` every row's covariates are needed." else "Transform it, or drop the row."
    )
  }
  design
}

# The user's function decides whether dropped rows are an error, and whether results are padded for them.
omitted_rows <- function(na_action, names, selected, used) {
  if (is.null(na_action) || length(used) == sum(selected)) {
    return(NULL)
  }
  marks <- data.frame(used = ifelse(seq_along(names) %in% used, TRUE, NA), row.names = names)[selected, , drop = FALSE]
  tryCatch(attr(match.fun(na_action)(marks), "na.action"), error = function(error) {
    abort("`na.action` refused the rows with missing values: ", conditionMessage(error), ".", parent = error)
  })
}

# The rows of `newdata` that have all their covariates and a site.
newdata_design <- function(model, newdata) {
  if (!is.data.frame(newdata)) abort("`newdata` must be a data frame, not ", describe(newdata), ".")
  columns <- model$columns
  terms <- stats::delete.response(columns$terms)
  expression <- mean_expression(terms, columns$offset)
  table <- hold_variables(newdata, expression, columns$seen)
  # Under a matrix with a row for each row of the data, `newdata` has those very rows, so outside values still apply.
  if (is.null(model$cov$size)) check_own_rows(as.list(expression)[-1L], table, environment(terms))
  frame <- newdata_frame(columns, terms, table)
  x <- design_matrix(columns, frame)
  offset <- total_offset(frame, numbers_by_row(columns$offset, "offset", table, frame), columns$response_unit)
  sites <- sites_of_rows(model$cov, newdata, nrow(newdata), "newdata")
  check_same_axes(sites, model$design$sites)
  new_design(model$cov, x, offset, sites, row.names(newdata), which(is_located(sites) & !is.na(rowSums(x) + offset)))
}

newdata_frame <- function(columns, terms, table) {
  frame <- hold_columns(evaluate_frame(terms, table, "`formula`", "newdata"), columns$specimens)
  if (nrow(frame) != nrow(table)) abort("`newdata` lacks a variable of `formula`, which was found outside it. Add it.")
  for (name in names(columns$xlevels)) {
    levels <- columns$xlevels[[name]]
    frame[[name]] <- as_levels(level_codes(frame[[name]], levels, name), levels, frame[[name]])
  }
  frame[] <- lapply(frame, as_quantity)
  tryCatch(stats::.checkMFClasses(attr(terms, "dataClasses"), frame), error = function(error) {
    abort("`newdata` does not match the data: ", conditionMessage(error), ".", parent = error)
  })
  frame
}

# The design's columns as they enter the mean, and the linear predictor.
linear_predictor <- function(cov, design, values) {
  x <- design$x
  offset <- design$offset
  if (design$lagged) {
    spread <- cov_methods(cov)$spread(cov, values$cov, cbind(offset, x))[design$rows, , drop = FALSE]
    x <- spread[, -1L, drop = FALSE]
    offset <- spread[, 1L]
  }
  list(x = x, eta = as.vector(x %*% values$beta + offset))
}

# The same rows without their correlation.
without_correlation <- function(model) {
  design <- model$design
  if (design$lagged) {
    design[c("x", "offset", "lagged")] <- list(design$x[design$rows, , drop = FALSE], design$offset[design$rows], FALSE)
  }
  design$sites$group[] <- "all"
  model$design <- design
  model$cov <- c(unclass(cov_independent()), unit = model$cov$unit)
  model
}
