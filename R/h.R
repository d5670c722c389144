#' Functions whose expectation costs O(N)
#'
#' `h_product()` is the product of u_k(x_k) over the coordinates `at`, and `h_sum()` is their sum. Give one, or a
#' linear combination of several, as `h` in [tmvn_expect()]. They can be added, subtracted and negated, multiplied or
#' divided by a number, and shifted by a constant.
#'
#' @param u A vectorised function of one numeric vector, or a list of such functions with one for each of `at`. Each
#'   returns a finite number, or a logical, for every element. It may change sign, jump or kink.
#' @param at The coordinates, as a vector of positive whole numbers or of names; `NULL` means all. A repeated
#'   coordinate counts each time.
#' @param breaks A numeric vector of points where `u` jumps or kinks, or a list with one such vector for each function.
#'   With `NULL` they are searched for, which is slower and can miss a narrow spike.
#' @return A list of class `tmvn_h`.
#' @examples
#' chain <- spec_arma(50, ar = 0.8)
#' expected <- function(h) tmvn_expect(lower = 0, sigma = chain, h = h)$expectation
#'
#' # E[x_1 x_2], and the expected share of coordinates above 2.
#' expected(h_product(identity, at = 1:2))
#' expected(h_sum(function(x) x > 2, breaks = 2) / 50)
#'
#' h <- 1 - 2 * h_product(list(sin, cos), at = c(1, 50))
#' h
#' expected(h)
#' @name tmvn_h
NULL

#' @rdname tmvn_h
#' @export
h_product <- function(u, at = NULL, breaks = NULL) {
  new_h(list(new_term(FALSE, u, at, breaks)))
}

#' @rdname tmvn_h
#' @export
h_sum <- function(u, at = NULL, breaks = NULL) {
  new_h(list(new_term(TRUE, u, at, breaks)))
}

new_h <- function(terms, constant = 0) {
  structure(list(terms = terms, constant = constant, format = current_format), class = "tmvn_h")
}

# `u` and `breaks` become lists of equal length: one for all coordinates, or one for each.
new_term <- function(sum, u, at, breaks) {
  u <- as_functions(u)
  if (!is.null(at)) {
    at <- as_coordinates(at)
    check_function_count(length(u), length(at))
  }
  list(coefficient = 1, sum = sum, u = u, at = at, breaks = as_breaks(breaks, length(u)))
}

as_functions <- function(u) {
  if (missing(u)) refuse_absent("u")
  if (is.function(u)) {
    return(list(u))
  }
  if (!is.list(u) || length(u) == 0L) abort("`u` must be a function or a list of functions, not ", describe(u), ".")
  bad <- match(FALSE, vapply(u, is.function, NA))
  if (!is.na(bad)) abort("`u` must hold only functions, but position ", bad, " is ", describe(u[[bad]]), ".")
  unname(u)
}

as_coordinates <- function(at) {
  check_not_empty(at, "at")
  if (is.character(at)) {
    return(as.vector(at))
  }
  if (is.logical(at) && !anyNA(at)) abort("`at` must hold positions or names, not TRUE and FALSE. Use which().")
  at <- as.vector(as_numbers(at, "at"))
  bad <- !is.finite(at) | at < 1 | at != floor(at)
  if (any(bad)) refuse_entry(at, bad, "at", "a positive whole number", "Coordinates are counted from 1.")
  at
}

check_function_count <- function(functions, coordinates) {
  if (functions != 1L && functions != coordinates) {
    abort(
      "`u` holds ", show_count(functions), " functions for ", show_count(coordinates), " coordinates. ",
      "Give one function, or one for each of `at`."
    )
  }
}

as_breaks <- function(breaks, count) {
  if (!is.list(breaks)) breaks <- list(breaks)
  if (length(breaks) != 1L && length(breaks) != count) {
    abort("`breaks` is a list of length ", length(breaks), ". Give one vector, or one for each function in `u`.")
  }
  tidy <- function(points) if (length(points)) sort(unique(as.vector(as_finite(points, "breaks")))) else numeric()
  rep_len(lapply(breaks, tidy), count)
}

#' @export
Ops.tmvn_h <- function(e1, e2) {
  operator <- .Generic # nolint: object_usage_linter. Dispatch defines it.
  if (missing(e2)) {
    e2 <- e1
    e1 <- 0
  }
  switch(operator,
    "+" = add_h(as_summand(e1), as_summand(e2)),
    "-" = add_h(as_summand(e1), scale_h(as_summand(e2), -1)),
    "*" = if (inherits(e1, "tmvn_h")) scale_h(e1, as_operand(e2)) else scale_h(e2, as_operand(e1)),
    "/" = scale_h(e1, 1 / as_operand(e2)),
    abort("`", operator, "` is not defined for an `h`. Use +, -, and * or / with a number.")
  )
}

as_operand <- function(x) {
  if (inherits(x, "tmvn_h")) {
    abort("An `h` can be multiplied or divided only by a number. Put the factors into one h_product().")
  }
  if (!is_number(x)) abort("An `h` can be combined only with another or with one finite number, not ", describe(x), ".")
  as.double(x)
}

as_summand <- function(x) {
  if (inherits(x, "tmvn_h")) x else new_h(list(), as_operand(x))
}

add_h <- function(a, b) {
  new_h(c(a$terms, b$terms), a$constant + b$constant)
}

scale_h <- function(h, factor) {
  if (!is.finite(factor)) abort("An `h` cannot be divided by zero.")
  scale_term <- function(term) replace(term, "coefficient", term$coefficient * factor)
  new_h(lapply(h$terms, scale_term), h$constant * factor)
}

#' @export
print.tmvn_h <- function(x, ...) {
  coefficients <- c(vapply(x$terms, `[[`, 0, "coefficient"), if (x$constant != 0) x$constant)
  lines <- paste0(
    ifelse(coefficients < 0, "  - ", "  + "), vapply(abs(coefficients), format, ""),
    c(vapply(x$terms, show_term, ""), if (x$constant != 0) "")
  )
  writeLines(c("H(x) =", lines))
  invisible(x)
}

show_term <- function(term) {
  paste0(
    " * ", if (term$sum) "sum" else "product", " of ", if (length(term$u) > 1L) "u_k" else "u", "(x_k) over ",
    if (is.null(term$at)) "all k" else paste("k =", show_some(term$at))
  )
}
