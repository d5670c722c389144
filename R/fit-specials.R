# Terms that other packages give a special meaning, and that a model frame would take for covariates.

use_groups <- "For correlation within groups, give `covariance = cov_exchangeable(~ 1 | id)`."
use_splines <- "For a curve, use splines::ns(x, df). For a surface, give `covariance = cov_matern(~ x + y)`."

# The names are patterns for the function's name.
special_remedies <- c(
  "\\|\\|?" = paste(use_groups, "For a covariate that is TRUE where either side is, write I(a | b)."),
  "cluster|frailty(\\.\\w+)?|Error" = use_groups,
  "strata?" = "For a mean in each stratum, use factor(). For a variance in each, fit the strata apart.",
  "pspline|s|te|ti|t2|lo" = use_splines,
  "ridge" = "Nothing is penalised here, so give the variables as plain terms.",
  "tt" = "Give the transformed variable as a column of `data`."
)

check_no_specials <- function(formula) {
  for (term in formula_leaves(formula[[3L]])) {
    name <- sub("^.*::", "", deparse1(term[[1L]], backtick = FALSE))
    remedy <- special_remedies[vapply(paste0("^(", names(special_remedies), ")$"), grepl, NA, name)]
    if (length(remedy) > 0L && !is_own_function(term[[1L]], environment(formula))) {
      abort("`formula` has the term `", deparse1(term), "`, which tmvn_fit() cannot fit. ", remedy)
    }
  }
}

# The calls that the operators of a formula join.
formula_leaves <- function(side) {
  if (!is.call(side)) {
    return(list())
  }
  joins <- deparse1(side[[1L]], backtick = FALSE) %in% c("+", "-", "*", "/", ":", "^", "%in%", "(")
  if (joins) do.call(c, lapply(as.list(side)[-1L], formula_leaves), quote = TRUE) else list(side)
}

# A function that the user wrote is an ordinary transformation, whatever its name.
is_own_function <- function(name, home) {
  found <- if (is.name(name) && is.environment(home)) get0(as.character(name), home, mode = "function")
  !is.null(found) && !is.primitive(found) && !isNamespace(environment(found))
}
