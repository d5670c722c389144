# The variables of a fit's formulas. Every covariate, response, site, time and id is evaluated here.

plain_table <- function(data) {
  if (!inherits(data, "sf")) {
    return(data)
  }
  if (!requireNamespace("sf", quietly = TRUE)) abort("The data are an sf object. Install sf to use them.")
  sf::st_drop_geometry(data)
}

evaluate_frame <- function(formula, table, what, source) {
  refuse <- function(error) {
    abort(what, " cannot be evaluated in `", source, "`: ", conditionMessage(error), ".", parent = error)
  }
  terms <- tryCatch(stats::terms(formula, data = table), error = refuse)
  home <- environment(terms)
  scope <- variable_scope(attr(terms, "variables"), table, home)
  environment(terms) <- scope
  # The table's columns are in `scope`, so the table has only its row names left to give.
  row_ids <- if (!is.null(table)) .row_names_info(table, 0L)
  rows <- if (!is.null(table)) structure(list(), names = character(), class = "data.frame", row.names = row_ids)
  frame <- tryCatch(stats::model.frame(terms, rows, na.action = stats::na.pass), error = refuse)
  terms <- `environment<-`(attr(frame, "terms"), home)
  for (name in names(Filter(is.object, as.list(frame)))) frame[[name]] <- plain_column(frame[[name]], name)
  `attr<-`(frame, "terms", `attr<-`(terms, "dataClasses", vapply(frame, stats::.MFclass, "")))
}

# For `subset`, `weights` and `offset`.
evaluate_extra <- function(expression, arg, table, home) {
  value <- tryCatch(eval(expression, variable_scope(expression, table, home)), error = function(error) {
    abort("`", arg, "` cannot be evaluated in the data: ", conditionMessage(error), ".", parent = error)
  })
  plain_column(value, arg)
}

# An environment in which `expression` finds the table's columns before the variables of `home`, all fit to compute on.
variable_scope <- function(expression, table, home) {
  scope <- list2env(as.list(table)[setdiff(names(table), c("", NA))], parent = if (is.null(home)) globalenv() else home)
  for (name in all.vars(expression)) {
    x <- look_up(name, scope)
    # A model frame cannot hold a POSIXlt, which is a list, but `time$hour` needs that list.
    if (inherits(x, "POSIXlt") && !"$" %in% all.names(expression)) x <- as.POSIXct(x)
    if (is.object(x)) scope[[name]] <- computable(x, name)
  }
  scope
}

# NULL for a name that has no value, such as the `a` of `d$a` or an argument that is missing.
look_up <- function(name, scope) {
  tryCatch(get0(name, scope), error = function(error) NULL)
}

# Functions such as cbind() and poly() would read an integer64's bits, and SPSS's missing codes, as values. An integer64
# of sixteen digits stays as it is, since it may be an id whose last digit matters.
computable <- function(x, name) {
  if (!inherits(x, "integer64")) {
    return(without_missing_codes(x))
  }
  need_package("bit64", x, name)
  numbers <- `attributes<-`(suppressWarnings(as.double(x)), attributes(x)[intersect(names(attributes(x)), shape_names)])
  if (any(abs(numbers) >= 1e15, na.rm = TRUE)) x else numbers
}

shape_names <- c("names", "dim", "dimnames")

# A column once a formula has computed it, when value labels have no further use.
plain_column <- function(x, name) {
  x <- computable(x, name)
  if (inherits(x, "haven_labelled")) as.vector(unclass(x)) else if (is_span(x)) as_difftime(x, name) else x
}

# For a column that is a quantity, not an id.
as_quantity <- function(x) {
  if (inherits(x, "integer64")) `dim<-`(suppressWarnings(as.double(x)), dim(x)) else x
}

# Text that is the same for the same id, whatever its type, and differs for different ids. as.character() alone writes
# 100000 and 100000L differently, and keeps only fifteen digits.
id_text <- function(x) {
  if (is.factor(x)) {
    return(id_text(levels(x))[as.integer(x)])
  }
  if (inherits(x, "POSIXct")) {
    return(format(x, "%Y-%m-%d %H:%M:%OS3", tz = "UTC"))
  }
  text <- as.character(x)
  number <- if (is.numeric(x) && !inherits(x, "integer64")) {
    as.double(x)
  } else {
    as.double(replace(text, !grepl("^-?[1-9](\\.[0-9]+)?e\\+[0-9]{2}$", text), NA))
  }
  whole <- which(number == round(number))
  # Adding zero turns a negative zero into zero.
  replace(text, whole, sprintf("%.0f", number[whole] + 0))
}
