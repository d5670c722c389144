# The kernels that are a function of the distance between sites. A spec's `kind` names its row here and its file's
# row in the core.
#
# A kernel may have one parameter of its own, whose name is its `shape`. That lies above 0 and at or below `most`, and
# a fit seeks it within `sought`. `usual` is a value that needs no mention, under the title `titled`.
kernels <- list(
  kernel = list(
    title = "Matern", shape = "smoothness", most = 100, sought = c(0.05, 20), usual = 0.5, titled = "Exponential"
  ),
  gaussian = list(title = "Gaussian"),
  spherical = list(title = "Spherical"),
  powered_exponential = list(title = "Powered exponential", shape = "power", most = 2, sought = c(0.05, 2)),
  "function" = list(title = "Custom kernel")
)

shape_parameters <- unlist(lapply(kernels, `[[`, "shape"), use.names = FALSE)

# The `kind` that the argument `correlation` asks for.
correlation_kind <- function(correlation) {
  if (missing(correlation)) refuse_absent("correlation")
  named <- setdiff(names(kernels), c("kernel", "function"))
  is_named <- is.character(correlation) && length(correlation) == 1L && correlation %in% named
  if (!is.function(correlation) && !is_named) {
    abort(
      "`correlation` must be ", paste0("\"", named, "\"", collapse = ", "), " or a function of distance, not ",
      describe(correlation), ". For the exponential and Matern kernels, use spec_exponential() and spec_matern()."
    )
  }
  if (is.function(correlation)) "function" else correlation[[1L]]
}

# The fields of a spec that say which kernel it is. `arg` names the argument that gave the `value` of its shape.
kernel_shape <- function(kind, value, correlation = NULL, arg = kernels[[kind]]$shape) {
  row <- kernels[[kind]]
  fields <- list(kind = kind)
  if (kind == "function") fields$correlation <- check_correlation(correlation)
  if (is.null(row$shape)) {
    if (!is.null(value)) abort("`", arg, "` is given, but this `correlation` has no such parameter. Leave it out.")
    return(fields)
  }
  value <- check_positive(value, arg)
  if (value > row$most) abort("`", arg, "` must be at most ", row$most, ", not ", describe(value), ".")
  `[[<-`(fields, row$shape, value)
}

stored_shape <- function(x) {
  name <- kernels[[x$kind]]$shape
  kind <- if (x$kind == "function") correlation_kind(x$correlation) else x$kind
  kernel_shape(kind, if (!is.null(name)) x[[name]], x$correlation)
}

# The shape of a spec, as a list with its name, unless it is the usual one.
shape_to_show <- function(fields) {
  row <- kernels[[fields$kind]]
  if (!is.null(row$shape) && !identical(fields[[row$shape]], row$usual)) fields[row$shape]
}

kernel_title <- function(fields) {
  row <- kernels[[fields$kind]]
  if (is.null(row$usual) || !is.null(shape_to_show(fields))) row$title else row$titled
}
